_target_: torch.optim.lr_scheduler.OneCycleLR
max_lr: ${learning_rate}
total_steps: ${steps}
