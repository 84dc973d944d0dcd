"""A line along range: its targets and their sidelobes, or the stretch that it fills."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.detection.echoes.extent import fit_points
from torchstap.detection.echoes.lines import Line
from torchstap.detection.echoes.sidelobes import LEAST_PEAK, STANDING, level_around, own_peaks

# Sidelobes fill a cell if the median of so many cells there lies so many times over the interference.
SMOOTHED_CELLS, RAISED = 5, 3.0
# They are cut down to this many standard deviations of it, so that they leave no hole in the noise.
LEFT = 1.2
# So many of a line's strongest peaks may be targets that cross cells, each within the second of its peak.
MOST_TRACKS, TRACK_CELLS = 3, 6
# Any sound detector lists a target with this much power over the interference.
STRONG = 200.0
# A line is no set of targets if points at its peaks leave the first share of its power, and if that share times the
# resolution cells in which it lies exceeds the second. A cell counts with the third share of the highest power.
UNLIKE_POINTS, UNLIKE_CELLS, LEFT_IN_CELL = 0.2, 2.8, 0.02
# That is judged within so many resolution cells of its highest.
JUDGED_CELLS = 64


class Sidelobes(NamedTuple):
    """Those of one `Line` that are left in the cells with targets.

    Attributes:
        doppler: Normalised, or None for a line that is spread in Doppler.
        look: Its direction.
        least_snr: By cell: a return there with less SNR per element and pulse is one of them.
    """

    doppler: float | None
    look: Tensor
    least_snr: dict[int, float]


class Return(NamedTuple):
    """Something narrow off the ridge, with its usual `snr` per element and pulse in its `cells`."""

    doppler: float
    look: Tensor
    cells: range
    snr: float


class Profile(NamedTuple):
    """A line along range.

    Attributes:
        line: As found.
        power: (K,), the line's, scaled so that chance gives about as much as in one signature.
        peaks: The cells with targets.
        bound: (K,), the most that their sidelobes could give.
        filled: (K,), true where they spill.
        stills: For the cell of each target that crosses cells, `Line.stilled`.
    """

    line: Line
    power: NDArray
    peaks: NDArray
    bound: NDArray
    filled: NDArray
    stills: dict[int, Tensor]

    @classmethod
    def of(cls, line: Line, spacing: int) -> "Profile":
        count = len(line.signatures)
        power = (line.power - count + 1).clamp_min(0).numpy(force=True) / count**0.25
        tops, stills = line.tops(spacing).numpy(force=True), {}
        peaks, bound = own_peaks(power, tops, spacing)
        for cell in peaks[np.argsort(-power[peaks])][:MOST_TRACKS].tolist():
            if tops[cell] and (still := line.stilled(cell, spacing)) is not None:
                stills[cell] = still
                distance = np.abs(np.arange(len(power)) - cell)
                tops = tops & ((distance == 0) | (distance > TRACK_CELLS * spacing))
        if stills:
            peaks, bound = own_peaks(power, tops, spacing)
        return cls(line, power, peaks, bound, _filled(power, peaks, spacing), stills)

    @property
    def spills(self) -> bool:
        return bool(self.filled.any() or self.stills)

    def as_source(self, spacing: int) -> Return | None:
        """It is one if it fills a stretch of range as terrain, weather or an emitter does."""
        line, index, top = self.line, np.arange(len(self.power)), self.power.argmax()
        held = self.filled | np.isin(index, self.peaks)
        near = index[held & (np.abs(index - top) <= JUDGED_CELLS * spacing)]
        if self.stills or len(near) <= UNLIKE_CELLS * spacing:
            return None
        output, least = line.whitened[:, 0].numpy(force=True), max(RAISED, LEFT_IN_CELL * self.power[top])
        left = np.abs(fit_points(output, near, np.intersect1d(self.peaks, near).tolist(), spacing)[0]) ** 2
        share = (left - 1).sum() / max((np.abs(output[near]) ** 2 - 1).sum(), 1)
        if share < UNLIKE_POINTS or share * (left > least).sum() < UNLIKE_CELLS * spacing:
            return None
        first, last = np.flatnonzero((held & (self.power > least)) | (index == top))[[0, -1]]
        snr = (line.power * line.unit_snr)[first : last + 1].mean().item()
        return Return(line.doppler, line.look, range(first, last + 1), snr)

    def spill(self, homes: NDArray) -> Tensor:
        """(K, N, M), what to take out of the cube, if the `homes` (K,) hold targets."""
        line, echo = self.line, self.line.echo()
        share = (1 - LEFT * (len(line.signatures) / line.power.clamp_min(1e-30)).sqrt()).clamp_min(0)
        spill = (share * torch.from_numpy(self.filled & ~homes).to(share)).to(echo)[:, None, None] * echo
        for cell, still in self.stills.items():
            spill[cell] = echo[cell] - still
        return spill

    def strong(self) -> list[Return]:
        line, snr = self.line, (self.line.power * self.line.unit_snr).tolist()
        cells = self.peaks[self.power[self.peaks] > np.maximum(STRONG, self.bound[self.peaks])].tolist()
        return [Return(line.doppler, line.look, range(cell, cell + 1), snr[cell]) for cell in cells]

    def sidelobes(self, homes: NDArray, spacing: int) -> Sidelobes:
        others, unit = ~np.isin(np.arange(len(self.power)), self.peaks), self.line.unit_snr.tolist()
        least = {
            cell: unit[cell] * min(self.bound[cell], STANDING * level_around(self.power, others, cell, spacing))
            for cell in np.flatnonzero(homes).tolist()
        }
        return Sidelobes(self.line.doppler if len(self.line.signatures) == 1 else None, self.line.look, least)


def _filled(power: NDArray, peaks: NDArray, spacing: int) -> NDArray:
    """(K,), true where the `peaks` spill."""
    others, filled = np.setdiff1d(np.arange(len(power)), peaks), np.zeros(len(power), bool)
    if len(others):
        reach = SMOOTHED_CELLS * spacing // 2
        around = np.lib.stride_tricks.sliding_window_view(np.pad(power[others], reach, "symmetric"), 2 * reach + 1)
        filled[others] = (np.median(around, 1) > RAISED) | (power[others] > LEAST_PEAK)
    return filled
