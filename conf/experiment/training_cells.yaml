# @package _global_
# The filters on the paper's scene, from 1 to 60 training cells.
compare: [optimum, auto, pamf, unrolled_sbl_amf, sbl_amf, joint_amf, jie_adm_amf, smi, staggered, adaptive_dpca]
cases:
  1 cells: {training_cells: 1}
  2 cells: {training_cells: 2}
  4 cells: {training_cells: 4}
  10 cells: {training_cells: 10}
  30 cells: {training_cells: 30}
  60 cells: {training_cells: 60}
study:
  pfa: 2.0e-2
  threshold_cells: 1
  probes:
    - {doppler: 0.36, snr_db: [-14, -8, 2, 18], null_band: [0.22, 0.5]}
sizes:
  quick: {trials: 10, threshold_trials: 10, slow_trials: 1}
  full: {trials: 40, threshold_trials: 20, slow_trials: 2}
