"""Element-space post-Doppler STAP (Ward, 1994, chapter 5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.detection.detectors.reduced import ReducedDimensionAMF, chebyshev_taper
from torchstap.model import steering
from torchstap.support.checks import InputError, check_count, check_flag, check_positive


@dataclass
class PostDopplerAMF(ReducedDimensionAMF):
    """Adapts over `bins` Doppler filters of every element. With as many as there are pulses it is the full filter.

    Args:
        bins: The number of filters.
        staggered: True is PRI-staggered: one filter of N − bins + 1 pulses, started at each of `bins` pulses.
            False is adjacent-bin: filters of all N pulses, a resolution cell apart around the target.
        taper_db: The sidelobes of a Chebyshev taper on the filters; None is no taper.
    """

    bins: int = 3
    staggered: bool = True
    taper_db: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("bins", self.bins)
        check_flag("staggered", self.staggered)
        if self.taper_db is not None:
            check_positive("taper_db", self.taper_db)

    def filters(self, doppler: Tensor, pulses: int, live: Tensor | None) -> Tensor:
        if self.bins > (pulses if live is None else int(live.sum())):
            raise InputError(f"bins={self.bins} needs as many pulses with data, and there are fewer; lower it")
        if not self.staggered:
            offsets = (torch.arange(self.bins, device=doppler.device) - (self.bins - 1) / 2).double() / pulses
            filters = steering(doppler[:, None] + offsets, pulses) * chebyshev_taper(pulses, self.taper_db).to(doppler)
            return filters if live is None else filters * live
        return staggered_filters(doppler, pulses, self.bins, self.taper_db, live)


def staggered_filters(doppler: Tensor, pulses: int, count: int, taper_db: float | None, live: Tensor | None) -> Tensor:
    """(D, count, N): the same filter, started one pulse later each time.

    Clutter cancels between them only while they are the same, so a tap that meets a missing pulse in any is
    dropped in all.
    """
    length = pulses - count + 1
    taper = chebyshev_taper(length, taper_db).to(doppler)
    if live is not None:
        taper = taper * live.unfold(0, count, 1).all(1)
        if not taper.any():
            raise InputError(f"the data have no {count} pulses in a row, which this detector needs; use detector=auto")
    taps = steering(doppler, length) * taper
    return torch.stack([torch.nn.functional.pad(taps, (first, count - 1 - first)) for first in range(count)], 1)
