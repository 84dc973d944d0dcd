"""What all detectors share. A new detector implements `score`."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstap.detection.inspection import Inspection
from torchstap.interference.background import Background
from torchstap.interference.snapshots import missing_pulses, recover
from torchstap.interference.training_cells import ADJACENT, Neighbours, check_guard_cells, training_indices
from torchstap.model import Array, frequency_grid
from torchstap.model.array import uniform_line
from torchstap.model.directions import check_direction, unit_vectors
from torchstap.simulation import Simulation
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.checks import InputError, check_count, check_frequency, check_number, check_positive
from torchstap.support.chunks import at_once_on

__all__ = ["Detector", "Places", "Scores", "Windows", "calibration_of", "decibels", "missing_pulses", "recover"]

# At their peak, the dense solvers and the AMF hold about this many NM × NM matrices in complex128.
MATRICES_HELD = 12
# What the interpreter and the libraries take.
OVERHEAD_BYTES = 0.6e9
# A search of all angles has two looks to a beamwidth, and no fewer than this.
FEWEST_LOOKS = 8


class Places(NamedTuple):
    """The range cells of some `Windows`: (B,) for those under test, which share one, and (B, K) for the `training`."""

    tested: Tensor
    training: Tensor


class Windows(NamedTuple):
    """B sets of training cells, each with T cells to test against it. A pulse that is zero throughout is left out.

    Attributes:
        cells: (B, T, N, M), the cells under test.
        training: (B, K, N, M).
        gain_phase: A known calibration, (M,) or (B, M).
        covariance: (B, NM, NM), the true interference, for a clairvoyant detector.
        places: Where they lie along range, if that is known.
    """

    cells: Tensor
    training: Tensor
    gain_phase: Tensor | None = None
    covariance: Tensor | None = None
    places: Places | None = None

    @classmethod
    def of(
        cls, cube: Tensor, tested: Tensor, training: Tensor, gain_phase: Tensor | None, neighbours: Neighbours
    ) -> Self:
        """The cells `tested` (B,) of `cube` (range, N, M), each with its cells `training` (B, K)."""
        places = neighbours.places_of(cube)
        return cls(cube[tested, None], cube[training], gain_phase, places=Places(places[tested], places[training]))

    def at(self, places: Places | None) -> Self:
        return self._replace(places=places)


class Scores(NamedTuple):
    """A detector's output at D Doppler and S spatial frequencies.

    Attributes:
        statistic_db: (B, T, D, S).
        gain_phase: (B, M), the calibration that was used.
        weights: (B, D, S, N, M), from a detector that is a linear filter.
        position: (B, T, D, S, 2), the Doppler and spatial frequency to report, if not the tested ones.
        noise_gain: (D, S), the highest ‖w‖², from a filter that gives no `weights`.
        response: (B, D, S), the power that a target of unit power adds to the statistic, if there are no `weights`.
    """

    statistic_db: Tensor
    gain_phase: Tensor
    weights: Tensor | None = None
    position: Tensor | None = None
    noise_gain: Tensor | None = None
    response: Tensor | None = None


@dataclass
class Detector:
    """Tests each range cell against its neighbours.

    Args:
        training_cells: A total over both sides.
        guard_cells: A total over both sides, so an even number.
        spatial: The look direction as a spatial frequency, or several, or "all". None searches all angles too, but
            leaves a study at boresight.
        pfa: The false-alarm probability for each range cell, Doppler bin and look direction. None sets it by the
            number of tests, so that a sound cube has under one false row. That is the default of the linear filters.
        threshold_db: If given, it is used and `pfa` is not.
        memory_gb: The most that NM × NM matrices may bring the process to.
        directions: The look directions as (azimuth_deg, elevation_deg) pairs, in place of `spatial`.
        array: That of the solver's dictionary, which `on` fills in.

    Attributes:
        uses_solver: If not, the solver only supplies the Doppler grid and the noise power.
        clairvoyant: Whether it needs the truth of a simulation.
        dense: Whether it holds NM × NM matrices.
        linear: Whether it is a linear filter, whose `score` gives the weights.
        any_array: Whether it steers through the dictionary's array. If not, it needs a uniform line.
        study_pfa: What a study takes for a `pfa` of None.
    """

    training_cells: int = 10
    guard_cells: int = 6
    spatial: float | Sequence[float] | str | None = None
    _: KW_ONLY
    pfa: Any = 1e-3
    threshold_db: float | None = None
    memory_gb: float = 2.0
    directions: Sequence[Sequence[float]] | None = None
    array: Array | None = field(default=None, repr=False)

    uses_solver: ClassVar[bool] = True
    clairvoyant: ClassVar[bool] = False
    dense: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    any_array: ClassVar[bool] = False
    study_pfa: ClassVar[float] = 1e-3

    def __post_init__(self) -> None:
        if self.training_cells is not None or type(self).training_cells is not None:  # Some choose their own.
            check_count("training_cells", self.training_cells)
        if self.spatial is None:
            self.spatial = type(self).spatial
        if isinstance(self.spatial, str) and self.spatial != "all":
            raise InputError(f"spatial must be a normalised frequency, a list of them, or 'all'; got {self.spatial!r}")
        check_guard_cells("guard_cells", self.guard_cells)
        if self.pfa is not None:
            check_number("pfa", self.pfa, 0, 1, strict=True)
        check_positive("memory_gb", self.memory_gb)
        if self.threshold_db is not None:
            check_number("threshold_db", self.threshold_db)
        if not len(self.looks):
            raise InputError("spatial must hold at least one look direction")

    @property
    def all_angles(self) -> bool:
        return isinstance(self.spatial, str | None) and self.directions is None

    @property
    def follows_ridge(self) -> bool:
        """Whether it allows for a clutter ridge that moves along range. If not, `detect` warns of one."""
        return self.clairvoyant

    @property
    def decides_on_host(self) -> bool:
        """Whether `own_background` and `thresholds_from` may be given copies on the host of what lies on a GPU.

        That spares `detect` hundreds of waits. A class of your own may hold tensors on the GPU, so it must say so.
        """
        return type(self).__module__.startswith("torchstap.")

    @property
    def looks(self) -> Tensor:
        """`spatial` or `directions` as looks. For all angles that is boresight, where studies test; see `looks_for`."""
        sky = (self.array or uniform_line(1)).sky
        if self.directions is not None:
            return sky.towards(_as_unit_vectors(self.directions))
        values: Any = 0.0 if self.all_angles else self.spatial
        values = values.tolist() if hasattr(values, "tolist") else values
        checked = [
            check_frequency("spatial", value) for value in (values if isinstance(values, list | tuple) else [values])
        ]
        return sky.at(torch.tensor(checked, dtype=torch.float64))

    def looks_for(self, elements: int) -> Tensor:
        """The S looks that a scan with so many elements tests."""
        if not self.all_angles:
            return self.looks
        if self.array is None or self.array.uniform:
            return frequency_grid(max(2 * elements, FEWEST_LOOKS))
        return self.array.sky.covering()

    def on(self, array: Array) -> Self:
        """The detector for this array."""
        bound = copy.copy(self)
        bound.array = array
        return bound

    def tested_by(self, solver: Solver, device: torch.device) -> tuple[Tensor, Tensor]:
        """The Doppler frequencies and the looks of a scan."""
        dictionary = solver.dictionary
        return dictionary.doppler.to(device), self.on(dictionary.array).looks_for(dictionary.elements).to(device)

    def sized(self, pulses: int, elements: int, range_cells: int | None = None) -> Self:
        """The detector with what it leaves open settled for a cube of this size."""
        return self

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """Test `windows` at the frequencies `doppler` (D,), and at `spatial` frequencies (S,) or looks."""
        raise NotImplementedError

    def score_together(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """`score`, for a detector that may let the cells under test of a window share work, as they do in `scan`."""
        return self.score(solver, windows, doppler, spatial)

    def own_background(self, inspection: Inspection) -> Background | None:
        """The model of the whole cube, for a detector whose statistic is that model's filter."""
        return None

    def scan_background(self, background: Background, doppler: Tensor) -> Iterator[Scores]:
        """`scan` for a detector that has its `own_background`, at the frequencies `doppler` (D,)."""
        raise NotImplementedError

    def check(self, solver: Solver) -> None:
        """Refuse, before any work, a solver or a size that cannot be served."""
        pulses, elements = solver.dictionary.pulses, solver.dictionary.elements
        self.check_array(solver)
        needed = (OVERHEAD_BYTES + MATRICES_HELD * 16 * (pulses * elements) ** 2) / 1e9
        if (self.dense or (solver.dense and self.uses_solver)) and needed > self.memory_gb:
            raise InputError(
                f"{pulses} pulses × {elements} elements need about {needed:.1f} GB for the NM × NM covariance, over "
                f"the limit of {self.memory_gb:g} GB; use solver=jie_adm detector=median_cfar or detector=auto, "
                "which form no such matrix, or raise detector.memory_gb"
            )

    def check_array(self, solver: Solver) -> None:
        if not (self.any_array or solver.dictionary.uniform):
            raise InputError(
                f"{type(self).__name__} needs an ideal uniform line, and the array is {solver.dictionary.array}; "
                "use detector=auto, or any AMF"
            )

    def scan(
        self,
        solver: Solver,
        cube: Tensor,
        gain_phase: Tensor | None,
        truth: Simulation | None = None,
        neighbours: Neighbours = ADJACENT,
    ) -> Iterator[Scores]:
        """The scores of every cell of `cube` (range, N, M), a block of cells at a time, with T = 1."""
        indices = training_indices(len(cube), self.training_cells, self.guard_cells, neighbours).to(cube.device)
        doppler, spatial = self.tested_by(solver, cube.device)
        samples = cube[0].numel()
        entries = samples * (samples + len(doppler) * len(spatial)) + self.training_cells * solver.dictionary.columns
        size, cells = at_once_on(cube.device, entries, 32), torch.arange(len(cube), device=cube.device)
        for first in range(0, len(cube), size):
            block = slice(first, first + size)
            windows = Windows.of(cube, cells[block], indices[block], gain_phase, neighbours)
            if truth is not None and self.clairvoyant:
                covariance = truth.covariance(block, torch.complex128)
                windows = windows._replace(covariance=covariance.to(cube.device))
            yield self.score(solver, windows, doppler, spatial)

    def thresholds_from(self, statistic_db: Tensor) -> Tensor | None:
        """Thresholds (D, S) for `pfa` from a cube's statistic (range, D, S), or None if it takes simulation."""
        return None


def _as_unit_vectors(directions: Any) -> Tensor:
    """Of (azimuth_deg, elevation_deg) pairs, or of one."""
    try:
        pairs = torch.atleast_2d(torch.as_tensor(directions, dtype=torch.float64))
    except (TypeError, ValueError, RuntimeError):
        pairs = torch.empty(0)
    if pairs.shape[1:] != (2,):
        raise InputError(f"directions must be a list of [azimuth_deg, elevation_deg] pairs, got {directions!r}")
    for pair in pairs.tolist():
        check_direction("a look's", *pair)
    return unit_vectors(*pairs.T)


def calibration_of(windows: Windows) -> Tensor:
    """(B, M): the known calibration of `windows`, or an ideal array."""
    ideal = torch.ones_like(windows.cells[:, 0, 0])
    return ideal if windows.gain_phase is None else ideal * windows.gain_phase.to(ideal)
