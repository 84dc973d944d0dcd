"""The small network with which `UnrolledSBL` learns what clutter looks like."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torchstap.support.devices import resident
from torchstap.support.execution import lasting

# It sees the grid so many times coarser, which is three points to a resolution cell.
COARSER = 4
# The maps that it sees, those that it gives, and those that it keeps from one layer to the next.
SEEN, GIVEN, KEPT = 4, 3, 4
# The most that each of those which it gives can be. Where the data call for more power, it cannot overrule them.
LIMITS = (1.5, 0.5, 1.5)
# Of its inner convolutions. Together they reach three resolution cells each way.
DILATIONS = (2, 4, 1)
# The powers that it sees are those that would give the same SNR in a snapshot of so many samples.
USUAL_SAMPLES = 64


class RidgePrior(nn.Module):
    """Convolutions over the angle-Doppler plane, which correct the step on the log powers. Untrained, they give zero.

    Doppler wraps around. Angle does not, so the network can tell where endfire is.

    Attributes:
        size_exponent: It sees each power times the samples of a snapshot to this power. At 1 that is the point's SNR,
            which means the same at every size. Weights that were stored without it were trained at 0.
    """

    size_exponent: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(SEEN + KEPT, width, 3)
        self.inner = nn.ModuleList([nn.Conv2d(width, width, 3, dilation=step) for step in DILATIONS])
        self.last = nn.Conv2d(width, GIVEN + KEPT, 1)
        for value in self.last.parameters():
            nn.init.zeros_(value)
        self.register_buffer("size_exponent", torch.ones(()))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        state.setdefault(f"{prefix}size_exponent", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *others)

    def forward(
        self, log_power: Tensor, depth: Tensor, log_ratio: Tensor, samples: int, tuning: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The correction (B, Nd, Ns), and what to keep for the next layer.

        Args:
            log_power: (B, Nd, Ns), and so are the next two.
            depth: As in `Step`.
            log_ratio: Likewise.
            samples: NM.
            tuning: (B, 2 · width), this layer's gain and bias for each of the first features.
            kept: By the layer before.
        """
        down, across = (
            _tents(size, wraps, depth.dtype, depth.device)
            for size, wraps in zip(depth.shape[1:], (True, False), strict=True)
        )
        log_power = log_power + self.size_exponent.to(log_power) * math.log(samples / USUAL_SAMPLES)
        power = log_power.exp()
        means = down.T @ torch.stack([power, power * depth, depth, log_ratio.exp()], 1) @ across / COARSER**2
        seen = (means + 1e-12).log()
        level = seen[:, 0]
        seen = torch.stack([level / 8 + 0.5, seen[:, 1] / 5 + 2, seen[:, 2] / 5, seen[:, 3] / 2], 1)
        gain, bias = tuning[..., None, None].chunk(2, 1)
        kept = seen.new_zeros(len(seen), KEPT, *seen.shape[2:]) if kept is None else kept
        features = silu(torch.addcmul(bias, _convolve(self.first, torch.cat([seen, kept], 1)), 1 + gain))
        for layer in self.inner:
            features = features + silu(_convolve(layer, features))
        given, change = _convolve(self.last, features).split([GIVEN, KEPT], 1)
        given = given.tanh() * resident(torch.tensor(LIMITS, dtype=given.dtype), given.device)[:, None, None]
        shift, trust, sharpening, level = (down @ torch.cat([given, level[:, None]], 1) @ across.T).unbind(1)
        contrast = ((log_power - level) / 4).tanh()
        return shift.addcmul(trust, log_ratio).addcmul(sharpening, contrast), (kept + change).tanh()


def _convolve(layer: Any, maps: Tensor) -> Tensor:
    """In the precision of the `maps` (B, ·, Doppler, angle), which keep their size."""
    weight = layer.weight.to(maps)
    bias = layer.bias.to(maps)
    step, _ = layer.dilation
    reach, rows = step * (weight.shape[-1] // 2), maps.shape[2]
    if reach:
        maps = maps.index_select(2, torch.arange(-reach, rows + reach, device=maps.device) % rows)
    return conv2d(maps, weight, bias, padding=(0, reach), dilation=step)


@lru_cache(maxsize=32)
def _tents(size: int, wraps: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(size, size / COARSER), which interpolates linearly from the coarse grid."""
    with lasting():
        count = size // COARSER
        apart = ((torch.arange(size).double()[:, None] + 0.5) / COARSER - 0.5 - torch.arange(count)).abs()
        tents = (1 - (torch.minimum(apart, count - apart) if wraps else apart)).clamp_min(0)
        return (tents / tents.sum(1, keepdim=True)).to(device, dtype)
