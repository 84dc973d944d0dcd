# @package _global_
# The paper's study 5: ROC for a slow, a middling and a fast target.
compare: [optimum, amf_pc, smi, d3ls, iaa, bp, adm, jie_adm, sbl_amf]
study:
  threshold_cells: 10
  check_cells: 1
  probes:
    - {doppler: 0.13, snr_db: [0.2]}
    - {doppler: 0.23, snr_db: [-3.8], null_band: [0.21, 0.25]}
    - {doppler: 0.36, snr_db: [-3.8], null_band: [0.3, 0.42]}
sizes:
  quick: {trials: 20, threshold_trials: 10, slow_trials: 3}
  full: {trials: 500, threshold_trials: 1000, slow_trials: 30}
