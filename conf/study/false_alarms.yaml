_target_: torchstap.evaluation.FalseAlarmStudy
trials: ${sizes.${size}.trials}
range_cells: 100
pfa: [1.0e-2, 1.0e-3]
