_target_: torchstap.evaluation.RangeStudy
trials: ${sizes.${size}.trials}
range_cells: 120
targets: 8
sinr_db: 18.0  # behind the clairvoyant filter
slow_sinr_db: 22.0
