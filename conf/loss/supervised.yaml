_target_: torchstap.training.SupervisedLoss
calibration: 1.0
fit: 1.0
contrast: 0.0
