_target_: torch.optim.Adam  # its rate is learning_rate
betas: [0.9, 0.999]
weight_decay: 0.0
