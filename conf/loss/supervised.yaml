_target_: torchstap.training.SupervisedLoss
calibration: 1.0
fit: 0.15
contrast: 1.5
