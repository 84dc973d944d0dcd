_target_: torchstap.training.SinrLoss
notch_db: 15.0
