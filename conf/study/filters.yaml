_target_: torchstap.evaluation.FilterStudy
trials: ${sizes.${size}.trials}
doppler: 0.25
