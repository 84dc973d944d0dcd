"""How good a filter is. Training needs the measure too, so it is defined a layer below."""

from torchstap.detection.metrics import sinr_loss

__all__ = ["sinr_loss"]
