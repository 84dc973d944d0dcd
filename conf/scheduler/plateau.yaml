# Lowers the rate when the validation loss has stood still for so many epochs.
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.3
patience: 1
