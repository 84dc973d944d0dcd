# @package _global_
# The best methods on the paper's scene, with enough trials to resolve a few tenths of a dB.
compare: [optimum, jie_adm, tuned, base, jie_adm_amf, tuned_amf, base_amf, joint_amf, sbl_amf, unrolled_sbl_amf]
seed: 1
study:
  probes:
    - {doppler: 0.36, snr_db: [-12.5, -11, -9.5, -8], null_band: [0.22, 0.5]}
    - {doppler: 0.13, snr_db: [-8]}
sizes:
  quick: {trials: 40, threshold_trials: 40}
  full: {trials: 500, threshold_trials: 600}
