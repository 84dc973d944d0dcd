"""What all detectors share."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstap.detection.cfar.null_cells import NullCellCFAR
from torchstap.detection.cfar.rule import CFAR, FixedThreshold
from torchstap.detection.detectors.bank import ClairvoyantBank, FilterBank, LinearBank, WindowBank
from torchstap.detection.windows import Scores, Windows
from torchstap.interference.holding import held_for
from torchstap.interference.training_cells import TrainingCells, check_guard_cells
from torchstap.model import Array, Dictionary, Flight, LearnedDictionary, Radar, frequency_grid
from torchstap.model.array import uniform_line
from torchstap.model.directions import check_direction, unit_vectors
from torchstap.preprocessing.cpi import CPI
from torchstap.simulation import Simulation
from torchstap.solvers import Solver
from torchstap.support.checks import InputError, check_count, check_frequency, check_number, check_positive

# At their peak, the dense solvers and the AMF hold about this many NM × NM matrices in complex128.
MATRICES_HELD = 12
# What the interpreter and the libraries take.
OVERHEAD_BYTES = 0.6e9
# A search of all angles has two looks to a beamwidth, and no fewer than this.
FEWEST_LOOKS = 8
# A study tests so many times as many cells behind a linear filter.
SPARE_CELLS = 4


@dataclass
class Detector:
    """Tests each range cell against its neighbours. A new detector implements `score`.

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
        bank: The `FilterBank` that `fit` makes. None chooses one that calls `score`.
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
    bank: ClassVar[type[FilterBank] | None] = None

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
    def ridge_remedy(self) -> str | None:
        """What to use in its place if the clutter ridge moves along range, or None if it allows for that."""
        if self.clairvoyant:
            return None
        return "detector=auto, or detector=amf with detector.flight" if self.uses_solver else "detector=auto"

    @property
    def cfar(self) -> CFAR:
        """The rule that sets its threshold."""
        return self.own_cfar() if self.threshold_db is None else FixedThreshold(self.pfa, self.threshold_db)

    def own_cfar(self) -> CFAR:
        """The rule that suits its statistic."""
        return NullCellCFAR(self.pfa)

    @property
    def ignored(self) -> dict[str, str]:
        """The inputs that it has no use for, each with the reason."""
        name, reasons = type(self).__name__, {}
        if not self.uses_solver:
            reasons["solver"] = f"{name} uses no solver"
        if self.linear:
            reasons["scene"] = f"{name} reads its threshold from the cube"
        return reasons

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

    def looks_for(self, array: Array) -> Tensor:
        """The S looks that `detect` tests on `array`."""
        if not self.all_angles:
            return self.on(array).looks
        return frequency_grid(max(2 * array.elements, FEWEST_LOOKS)) if array.uniform else array.sky.covering()

    def on(self, array: Array) -> Self:
        """The detector for this array."""
        bound = copy.copy(self)
        bound.array = array
        return bound

    def sized(self, pulses: int, elements: int, range_cells: int | None = None) -> Self:
        """The detector with what it leaves open settled for a cube of this size."""
        return self

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """Test `windows` at the frequencies `doppler` (D,), and at `spatial` frequencies (S,) or looks."""
        raise NotImplementedError

    def fit(
        self,
        cpi: CPI,
        selection: TrainingCells,
        solver: Solver,
        *,
        truth: Simulation | None = None,
        device: torch.device | None = None,
    ) -> FilterBank:
        """The filters of every cell of `cpi`, which score them on `device` or else beside the samples."""
        (count, pulses, elements), device = cpi.samples.shape, device or cpi.samples.device
        self.check_array(solver)
        detector = self.on(cpi.antenna).sized(pulses, elements, selection.usable(count))
        if isinstance(dictionary := solver.dictionary, LearnedDictionary):  # The pulse phases belong to the CPI.
            solver = solver.on(dictionary.for_pulses(cpi.pulse_phase).to(dictionary.doppler.device))
        solver = solver.at_noise(cpi.noise_power)
        if self.uses_solver:
            solver = held_for(solver, cpi.samples, selection, cpi.gain_phase, device)
        return self.bank_for(solver.dictionary)(detector, cpi, selection, solver, truth, device)

    def bank_for(self, dictionary: Dictionary) -> type[FilterBank]:
        linear = ClairvoyantBank if self.clairvoyant else LinearBank
        return self.bank or (linear if self.linear else WindowBank)

    def is_dense(self, dictionary: Dictionary) -> bool:
        """Whether it holds NM × NM matrices at the size of `dictionary`."""
        return self.dense

    def solver_on(self, solver: Solver, array: Array) -> Solver:
        """A `solver` whose dictionary names no array, on this one."""
        if self.uses_solver and not array.uniform:
            raise InputError(f"the solver's dictionary is of a uniform line, not of {array}; give it array= too")
        pulses, elements, doppler_bins, spatial_bins = solver.dictionary.sizes
        dictionary = Dictionary(pulses, elements, doppler_bins, spatial_bins if array.uniform else None, array=array)
        return solver.on(dictionary.to(solver.dictionary.doppler.device))

    def known_calibration(self, solver: Solver, given: Tensor | None, truth: Simulation | None) -> Tensor | None:
        """The calibration to start from: the true one for a clairvoyant method, or else the `given` one."""
        if truth is not None and (solver.clairvoyant or self.clairvoyant):
            return truth.gain_phase
        if given is None and solver.clairvoyant:
            raise InputError(f"{type(solver).__name__} needs the true gain_phase; without it use ADM or JIEADM")
        return given

    def true_covariance(self, truth: Simulation, tested: slice) -> Tensor | None:
        """(B, NM, NM) for a study's `tested` cells, if it needs that or has filters to be judged by it."""
        middle = (tested.start + tested.stop - 1) // 2
        # One clairvoyant filter serves all the tested cells, whose levels may differ.
        level = truth.levels[:, tested].mean(1) if self.clairvoyant else truth.levels[:, middle]
        return truth.covariance(middle, torch.complex128, level) if self.dense or self.linear else None

    def worth_testing(self, cells: int, dopplers: Tensor) -> tuple[int, Tensor]:
        """At least the `cells` and the mask of `dopplers` that a study needs. More cost a filter next to nothing."""
        return (SPARE_CELLS * cells, torch.ones_like(dopplers)) if self.linear else (cells, dopplers)

    def interference(self, solver: Solver, windows: Windows) -> tuple[Tensor, Tensor]:
        """The covariance and the calibration that it estimates, as `AMF` does."""
        raise InputError(f"{type(self).__name__} estimates no whole covariance, so this needs an AMF")

    def for_study(self, training_cells: int | None = None) -> Self:
        """With what it leaves open as in the paper: one look at boresight, and a fixed Pfa."""
        spatial = 0.0 if self.spatial is None else self.spatial
        cells = training_cells or self.training_cells
        return replace(self, training_cells=cells, spatial=spatial, pfa=self.pfa or self.study_pfa)

    def with_radar(self, radar: Radar | None) -> Self:
        """With what it needs to know of the `radar`."""
        return self

    def with_flight(self, flight: Flight | None) -> Self:
        raise InputError(f"{type(self).__name__} cannot use a flight; knows_flight needs an AMF")

    def check(self, solver: Solver) -> None:
        """Refuse, before any work, a solver or a size that cannot be served."""
        pulses, elements = solver.dictionary.pulses, solver.dictionary.elements
        self.check_array(solver)
        needed = (OVERHEAD_BYTES + MATRICES_HELD * 16 * (pulses * elements) ** 2) / 1e9
        if (self.is_dense(solver.dictionary) or (solver.dense and self.uses_solver)) and needed > self.memory_gb:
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
