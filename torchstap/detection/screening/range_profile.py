"""A candidate along range: its targets and their sidelobes, or the stretch that it fills."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.detection.returns.extent import fit_points
from torchstap.detection.returns.sidelobes import LEAST_PEAK, STANDING, level_around, own_peaks
from torchstap.detection.screening.candidate import Candidate

# Sidelobes fill a cell if the median of SMOOTHED_CELLS there is RAISED times the interference.
SMOOTHED_CELLS, RAISED = 5, 3.0
# They are cut down to this many standard deviations of it, so that they leave no hole in the noise.
LEFT = 1.2
# A candidate's MOST_TRACKS strongest peaks are tested for range walk. Peaks within TRACK_CELLS belong to the same walk.
MOST_TRACKS, TRACK_CELLS = 3, 4
# Any sound detector lists a target with this much power over the interference.
STRONG = 200.0
# A candidate is distributed, and no set of targets, if points at its peaks leave UNLIKE_POINTS of its power, and if
# that share times its length in resolution cells exceeds UNLIKE_CELLS. Cells with LEFT_IN_CELL of a usual peak count.
UNLIKE_POINTS, UNLIKE_CELLS, LEFT_IN_CELL = 0.2, 2.8, 0.02
# So is one that is about as strong in all cells but this share, as an offset is. Points would explain that too.
STEADY_SHARE = 0.1
# The points are fitted within so many resolution cells of the highest.
JUDGED_CELLS = 64
# A convoy has at least CONVOY peaks, whose upper and lower quartiles of power are within the factor LIKE.
CONVOY, LIKE = 10, 4.0
# Its main signature shows at least this share of them. That of a mountain shows only its brightest parts.
SHOWN = 1 / 3
# Its gaps have under GAP of the peaks' median power, and take up GAP_SHARE of its cells.
GAP, GAP_SHARE = 0.1, 0.33


class Sidelobes(NamedTuple):
    """The range sidelobes of some targets, as far as they are left in the cells with other targets.

    Attributes:
        look: Their direction.
        signatures: (R, N, M), which span them.
        least_snr: By cell: a like return there with less SNR per element and pulse is one of them.
    """

    look: Tensor
    signatures: Tensor
    least_snr: dict[int, float]


class Return(NamedTuple):
    """Something narrow off the ridge, with its usual `snr` per element and pulse in its `cells`."""

    doppler: float
    look: Tensor
    cells: range
    snr: float


class _Part(NamedTuple):
    """The `power` (K,) of some of a candidate's `signatures`, its `peaks`, and the `bound` (K,) on their sidelobes."""

    signatures: Tensor
    power: NDArray
    peaks: NDArray
    bound: NDArray


class RangeProfile(NamedTuple):
    """A candidate along range.

    Attributes:
        candidate: As found.
        power: (K,), the candidate's, scaled so that chance gives about as much as in one signature.
        parts: Targets at different Dopplers do not hide each other, so each has its own.
        peaks: The cells with targets.
        filled: (K,), true where their range sidelobes rise over the interference.
        corrected: For the cell of each target that crosses cells, `Candidate.range_walk_corrected`.
    """

    candidate: Candidate
    power: NDArray
    parts: list[_Part]
    peaks: NDArray
    filled: NDArray
    corrected: dict[int, Tensor]

    @classmethod
    def of(cls, candidate: Candidate, spacing: int) -> "RangeProfile":
        count = len(candidate.signatures)
        power = (candidate.power - count + 1).clamp_min(0).numpy(force=True) / count**0.25
        peaks, bound = own_peaks(power, spacing)
        corrected: dict[int, Tensor] = {}
        for cell in peaks[np.argsort(-power[peaks])][:MOST_TRACKS].tolist():
            if cell in peaks and (stationary := candidate.range_walk_corrected(cell, spacing)) is not None:
                corrected[cell], peaks = (
                    stationary,
                    peaks[(peaks == cell) | (np.abs(peaks - cell) > TRACK_CELLS * spacing)],
                )
        parts = [_Part(candidate.signatures, power, peaks, bound)] if corrected else list(_parts(candidate, spacing))
        peaks = np.unique(np.concatenate([part.peaks for part in parts]))
        return cls(candidate, power, parts, peaks, _filled(power, peaks, spacing), corrected)

    @property
    def has_sidelobes(self) -> bool:
        return bool(self.filled.any() or self.corrected)

    def as_source(self, spacing: int) -> Return | None:
        """It is one if it fills a stretch of range as terrain, weather or an emitter does."""
        candidate = self.candidate
        index = np.arange(len(self.power))
        top = self.power.argmax()
        held = self.filled | np.isin(index, self.peaks)
        near = index[held & (np.abs(index - top) <= JUDGED_CELLS * spacing)]
        if self.corrected or len(near) <= UNLIKE_CELLS * spacing or self._is_convoy():
            return None
        whitened = candidate.whitened.numpy(force=True)
        output = whitened @ whitened[top].conj() / np.linalg.norm(whitened[top])
        peaks = self.parts[0].peaks
        left = np.abs(fit_points(output, near, np.intersect1d(peaks, near).tolist(), spacing)[0]) ** 2
        least = max(RAISED, LEFT_IN_CELL * np.median(self.power[np.union1d(peaks, top)]))
        share = (left - 1).sum() / max((np.abs(output[near]) ** 2 - 1).sum(), 1)
        steady = np.quantile(self.power, STEADY_SHARE) > self.power[top] / LIKE
        if not steady and (share < UNLIKE_POINTS or share * (left > least).sum() < UNLIKE_CELLS * spacing):
            return None
        first, last = np.flatnonzero((held & (self.power > least)) | (index == top))[[0, -1]]
        snr = (candidate.power * candidate.unit_snr)[first : last + 1].mean().item()
        return Return(candidate.doppler, candidate.look, range(first, last + 1), snr)

    def _is_convoy(self) -> bool:
        """Points do not explain one whose members come close, but it has gaps."""
        _, power, peaks, _ = self.parts[0]
        if len(peaks) < max(CONVOY, SHOWN * len(self.peaks)):
            return False
        low, usual, high = np.quantile(power[peaks], [0.25, 0.5, 0.75])
        return bool(high < LIKE * low and (power[peaks[0] : peaks[-1]] < GAP * usual).mean() > GAP_SHARE)

    def sidelobe_echo(self, peak_cells: NDArray) -> Tensor:
        """(K, N, M), what to take out of the cube, given all the targets' `peak_cells` (K,)."""
        candidate, echo = self.candidate, self.candidate.echo()
        share = (1 - LEFT * (len(candidate.signatures) / candidate.power.clamp_min(1e-30)).sqrt()).clamp_min(0)
        sidelobe_echo = (share * torch.from_numpy(self.filled & ~peak_cells).to(share)).to(echo)[:, None, None] * echo
        for cell, stationary in self.corrected.items():
            sidelobe_echo[cell] = echo[cell] - stationary
        return sidelobe_echo

    def strong(self) -> list[Return]:
        """The targets at the candidate's own Doppler that are beyond doubt."""
        candidate, (_, power, peaks, bound) = self.candidate, self.parts[0]
        cells = peaks[power[peaks] > np.maximum(STRONG, bound[peaks])]
        snr = (candidate.power * candidate.unit_snr).tolist()
        return [Return(candidate.doppler, candidate.look, range(cell, cell + 1), snr[cell]) for cell in cells.tolist()]

    def sidelobes(self, peak_cells: NDArray, spacing: int) -> Iterator[Sidelobes]:
        unit = self.candidate.unit_snr.tolist()
        for signatures, power, peaks, bound in self.parts:
            others = ~np.isin(np.arange(len(power)), peaks)
            least = {
                cell: unit[cell] * min(bound[cell], STANDING * level_around(power, others, cell, spacing))
                for cell in np.flatnonzero(peak_cells).tolist()
            }
            yield Sidelobes(self.candidate.look, signatures, least)


def _parts(candidate: Candidate, spacing: int) -> Iterator[_Part]:
    """What is like the strongest cell, then what is like the strongest of the rest, and so on."""
    whitened = candidate.whitened
    amplitudes = candidate.amplitudes.to(candidate.whitened)
    for _ in candidate.signatures:
        size, top = torch.linalg.vector_norm(whitened, dim=1).clamp_min(1e-150).max(0)
        along = (whitened @ whitened[top].conj() / size)[:, None]
        signature = amplitudes[top] / size
        power = along.abs().square().flatten().numpy(force=True)
        yield _Part(
            torch.tensordot(signature.to(candidate.signatures), candidate.signatures, 1)[None],
            power,
            *own_peaks(power, spacing),
        )
        whitened = whitened - along * whitened[top] / size
        amplitudes = amplitudes - along * signature


def _filled(power: NDArray, peaks: NDArray, spacing: int) -> NDArray:
    """(K,), true where the range sidelobes of the `peaks` rise over the interference."""
    others = np.setdiff1d(np.arange(len(power)), peaks)
    filled = np.zeros(len(power), bool)
    if len(others):
        reach = SMOOTHED_CELLS * spacing // 2
        around = np.lib.stride_tricks.sliding_window_view(np.pad(power[others], reach, "symmetric"), 2 * reach + 1)
        filled[others] = (np.median(around, 1) > RAISED) | (power[others] > LEAST_PEAK)
    return filled
