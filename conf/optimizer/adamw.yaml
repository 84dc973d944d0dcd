_target_: torch.optim.AdamW
betas: [0.9, 0.999]
weight_decay: 0.01
