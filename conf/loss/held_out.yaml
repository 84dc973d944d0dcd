_target_: torchstap.training.HeldOutLoss
