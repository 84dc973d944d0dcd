_target_: torchstap.training.cosine_decay
