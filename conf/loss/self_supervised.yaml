_target_: torchstap.training.SelfSupervisedLoss
calibration: 1.0
fit: 1.0
error: 0.1
