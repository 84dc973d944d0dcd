_target_: torchstap.training.SupervisedLoss
calibration: 1.0
fit: 0.1
contrast: 0.7
sinr: 2.0
