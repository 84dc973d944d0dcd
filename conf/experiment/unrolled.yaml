# @package _global_
# The shipped models against fixed parameters, inside and outside their training ranges.
compare: [jie_adm, tuned, base, jie_adm_amf, tuned_amf, base_amf, joint_amf]
cases:
  paper: {}
  CNR 50 dB: {scene: {clutter: {cnr_db: 50}}}
  slope 2: {scene: {clutter: {slope: 2}}}
  16 x 14: {radar: {pulses: 16, elements: 14}}
  one snapshot: {training_cells: 1}
study:
  pfa: 2.0e-2
  threshold_cells: 1
  probes:
    - {doppler: 0.36, snr_db: [-15, -9, -1, 14], null_band: [0.3, 0.5]}
sizes:
  quick: {trials: 10, threshold_trials: 10}
  full: {trials: 30, threshold_trials: 30}
