_target_: torchstap.evaluation.TimingStudy
trials: ${sizes.${size}.trials}
