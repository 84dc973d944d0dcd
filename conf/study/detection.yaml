_target_: torchstap.evaluation.DetectionStudy
trials: ${sizes.${size}.trials}
threshold_trials: ${sizes.${size}.threshold_trials}
threshold_cells: 2
check_cells: 1
pfa: 1.0e-3
probes:
  - {doppler: 0.36, snr_db: [-14, -12, -10, -8, -6, -4], null_band: [0.22, 0.5]}
