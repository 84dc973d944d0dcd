# @package _global_
# Each method on the measured Mountaintop cube, which TORCHSTAP_DATA or data.path locates.
defaults:
  - override /study: measured

compare: [auto, pamf, staggered, adjacent_bin, adaptive_dpca, amf_pc, smi, adm, jie_adm, base, joint_amf, sbl_amf,
  unrolled_sbl_amf]
cases:
  as measured: {scene: {gain_error: 0, phase_error: 0}}
  errors 0.2 added: {scene: {gain_error: 0.2, phase_error: 0.2}}
study:
  draws: ${sizes.${size}.draws}
  probes:
    - {doppler: 0.36, snr_db: [-14, -8, -2, 6], null_band: [0.2, 0.5]}
sizes:
  quick: {trials: 10, threshold_trials: 10, slow_trials: 1, draws: 1}
  full: {trials: 30, threshold_trials: 20, slow_trials: 2, draws: 10}
