_target_: torchstap.evaluation.FewCellsStudy
trials: ${sizes.${size}.trials}
training_cells: [1, 2, 4, 10]
notch_db: 10.0
