_target_: torchstap.evaluation.MeasuredStudy
path: ${oc.env:TORCHSTAP_DATA,.}/t38pre01v1_cpi_6.mat
target_cell: 146
target_doppler: 0.25
trials: ${sizes.${size}.trials}
threshold_trials: ${sizes.${size}.threshold_trials}
draws: 1  # of the added errors, for the margin
pfa: 1.0e-2
probes:
  - {doppler: 0.36, snr_db: [-14, -8, -2, 6], null_band: [0.2, 0.5]}
