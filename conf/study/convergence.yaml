_target_: torchstap.evaluation.ConvergenceStudy
trials: ${sizes.${size}.trials}
points: 20  # depths at which each solver is stopped
