"""Sparse Bayesian learning unrolled to a fixed depth, with all of the radar's flaws in its likelihood."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Self

import torch
from torch import Tensor, nn

from torchstap.model import ArrayFlaws, Dictionary
from torchstap.model.learned import TERMS, check_terms
from torchstap.solvers.channels import heard_pulses, live_samples
from torchstap.solvers.noise import CNR_DB, ENOUGH_CELLS, MOST_CELLS, at_whole_db, find_noise_power, normalised
from torchstap.solvers.sbl.base import BayesianSolver
from torchstap.solvers.sbl.flaw_prior import FlawPrior
from torchstap.solvers.sbl.grids import fine_grid, is_ordered
from torchstap.solvers.sbl.likelihood import Hyperparameters, Likelihood
from torchstap.solvers.sbl.numbers import CONDITIONS, COUNT, LEVERAGE, Numbers, conditions
from torchstap.solvers.sbl.recovery import as_recovery
from torchstap.solvers.sbl.ridge_prior import COARSER, RidgePrior
from torchstap.solvers.sbl.step import Pace, Step, step
from torchstap.solvers.sbl.unknowns import Unknowns, lay_out
from torchstap.solvers.solution import Solution
from torchstap.solvers.solver import Held, Recovery
from torchstap.support.checks import check_complex, check_count
from torchstap.support.execution import untraced

# Elements couple within so many times the distance to their nearest neighbour: on a line, and on any other array.
LINE_REACH, PLANE_REACH = 2.1, 1.5
# In this share of the layers only the gains move. The other flaws do not show until the ridge is sharp.
OPENING = 1 / 3
# A layer changes a power by at most so many nepers, and the logarithms of the powers stay within the limits.
LONGEST_MOVE, LOG_POWERS = 6.0, (-25.0, 60.0)
# A problem has converged if the `noise_ratio` of its last step, which is 1 at the optimum, lies between these.
SETTLED = (0.25, 1.6)
# The search for the noise starts so many times below the power of the cells.
NOISE_SEARCH_LEVEL = 300.0
# Each layer moves the noise halfway to this many times what the model leaves of the cells. At MacKay's own value the
# grid would fit the noise of one cell, and the estimate would fall without end.
NOISE_MARGIN = 3.5
# The grid still takes about so many cells' worth of the noise from what is left.
FITTED_CELLS = 0.3
# The search takes no more pulses than these. In snapshots of fewer samples, runs of pulses show the noise poorly.
NOISE_SEARCH_PULSES, SMALL_SNAPSHOT = 12, 64


class UnrolledSBL(BayesianSolver):
    """A learned solver that finds the clutter and the radar's flaws from the same few cells.

    Each layer inverts the covariance once. It takes a Newton step on the gains, the coupling, the element positions
    and the pulse phases, and then a step on the powers of a grid with 12 points to a resolution cell. Untrained, it is
    a fixed algorithm. `pretrained` reads the shipped weights, which serve any size and any array.

    The `Solution` holds what was found in `gain_phase` and `flaws`, and `AMF` steers through both. `converged` says
    whether what the model leaves of the cells is like the noise. It is not if the layers were too few for the clutter,
    or if `noise_power` is far too low. It can be true of cells that are no stationary clutter at all.

    Args:
        dictionary: Φ. The profile lies on its grid. With a learned one, the flaws are those that remain.
        layers: The depth.
        noise_power: Per element and pulse, in the data's units. None finds it, from one snapshot or more.
        terms: Which of gains, coupling, positions and pulse_phases to find.
        width: Of the network that corrects the step on the powers. 0 is none. Only a line of elements can use it.
    """

    shipped = "unrolled_sbl"
    element_pair_bytes = 20_000
    _stop: int | None = None

    def __init__(
        self,
        dictionary: Dictionary,
        layers: int = 12,
        noise_power: float | None = None,
        *,
        terms: Sequence[str] = TERMS,
        width: int = 16,
    ) -> None:
        super().__init__(dictionary, noise_power)
        self.layers, self.width = check_count("layers", layers), check_count("width", width, 0)
        self.terms = check_terms(terms)
        self.calibrate = "gains" in self.terms
        # The first table goes with the network, and the second is for the arrays that cannot use it.
        self.table = nn.Parameter(torch.zeros(2, layers, CONDITIONS, COUNT))
        self.tuning = nn.Parameter(torch.zeros(layers, CONDITIONS, 2 * width))
        self.prior = RidgePrior(width) if width else None
        self._shared, self._follows_noise = False, False

    def held_to(self, cells: Tensor, gain_phase: Tensor | None = None, pulse_mask: Tensor | None = None) -> Self:
        """A copy that keeps the gains, the flaws and the noise power of `cells`, and only finds the powers.

        A `gain_phase` that is given to the copy only says which channels are dead.
        """
        check_complex("cells", cells, "(..., cell, pulse, element)", (None, *self.dictionary.sizes[:2]))
        told = self
        if self.noise_power is None:
            heard = cells if pulse_mask is None else cells * pulse_mask.to(cells.device)[..., None, :, None]
            told = self.at_noise(self.noise_power_of(heard.reshape(1, -1, *cells.shape[-2:])).item())
        fitting, held = copy.copy(told), copy.copy(told)
        fitting.held, fitting._shared = None, True
        found = fitting(cells.reshape(-1, *cells.shape[-3:]), gain_phase, pulse_mask)
        block = found.dead_channels.sum(1).argmin()
        held.held = Held(found.gain_phase[block], (found.flaws or ArrayFlaws()).map(lambda flaw: flaw[0]))
        return held

    def forward(self, x: Tensor, gain_phase: Tensor | None = None, pulse_mask: Tensor | None = None) -> Solution:
        if self.held is not None:
            held = self.held.gain_phase
            if gain_phase is not None:
                check_complex("gain_phase", gain_phase, "(..., element)", held.shape)
            gain_phase = held if gain_phase is None else held.to(gain_phase.device) * (gain_phase != 0)
        return super().forward(x, gain_phase, pulse_mask)

    def stopped_after(self, count: int) -> Self:
        return self._with(_stop=count)

    def fitting_grid(self) -> Dictionary:
        return fine_grid(self.dictionary, COARSER)

    def step_count(self) -> int:
        return self._stop or self.layers

    def noise_power_of(self, x: Tensor) -> Tensor:
        return bayesian_noise_power(x, self.dictionary)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        part = partial(
            self._recover_problems, grid=self.fitting_grid(), real=x.dtype.to_real(), every_pulse=live_pulses is None
        )
        live = live_samples(live, live_pulses, x.shape[2])
        return part(x.to(torch.complex128), live) if self._shared else self.recover_in_parts(x, live, part)

    def _recover_problems(
        self, x: Tensor, live: Tensor, grid: Dictionary, real: torch.dtype, every_pulse: bool
    ) -> Recovery:
        opening = int(OPENING * self.layers) if self.held is None else 0
        unknowns = self._unknowns(tuple(term for term in self.terms if term == "gains" or not opening), x.device)
        likelihood = Likelihood(x, live, grid, unknowns, every_pulse)
        prior = self.prior if is_ordered(grid.nominal) else None
        table, tunings = self._numbers_for(x, prior, real)

        flaws = unknowns.none(table.shape[1])
        if self.held is not None:
            flaws = unknowns.of(self.held.flaws.map(lambda flaw: flaw[None].to(x.device)))
        log_power = (likelihood.periodogram(flaws) / grid.columns + 1e-6).log().to(real)
        noise = torch.ones_like(x[:, 0, 0, 0].real)
        flaw_prior = FlawPrior.start(len(flaws), x.device)
        last, move, kept = flaws, torch.zeros_like(log_power), None
        for layer in range(self.layers)[: self._stop]:
            numbers, tuning = Numbers.of(table[layer]), tunings[layer]
            if opening and layer == opening:
                unknowns = self._unknowns(self.terms, x.device)
                flaws, last = (unknowns.with_gains(likelihood.unknowns.parts(one).gains) for one in (flaws, last))
                likelihood = replace(likelihood, unknowns=unknowns)
            precision = flaw_prior.precision(unknowns, numbers.widening)
            drift = unknowns.free(flaws - last)
            caution = numbers.caution @ unknowns.kinds.diagonal(0, 1, 2)
            pace = Pace(precision, numbers.length, numbers.damping, caution, numbers.momentum * drift)
            found = step(likelihood, Hyperparameters(log_power.exp(), noise, flaws), pace)
            flaws, last, flaw_prior = found.flaws, flaws, flaw_prior.after(found, unknowns, numbers.trust)

            log_ratio, move = _mackay(found, numbers, move)
            if prior is not None:
                over_noise = log_power - noise.log().to(real)[:, None, None] if self._follows_noise else log_power
                correction, kept = prior(over_noise, found.depth, log_ratio, x.shape[2:].numel(), tuning, kept)
                move = move + correction
            move = LONGEST_MOVE * (move / LONGEST_MOVE).tanh()
            log_power = (log_power + move).clamp(*LOG_POWERS)
            if self._follows_noise:
                left = noise * found.noise_ratio
                noise = left if layer == self.layers - 1 else (NOISE_MARGIN * noise * left).sqrt()
                table, tunings = self._numbers_for(x * noise.rsqrt()[:, None, None, None], prior, real)

        converged = (found.noise_ratio > SETTLED[0]) & (found.noise_ratio < SETTLED[1])
        status = torch.full_like(noise, layer + 1, dtype=torch.int64), converged
        return as_recovery(likelihood, Hyperparameters(log_power.exp(), noise, flaws), self.dictionary, status)

    def _numbers_for(self, x: Tensor, prior: RidgePrior | None, real: torch.dtype) -> tuple[Tensor, Tensor]:
        """The offsets of each layer's `Numbers`, and the tuning of its network, for problems of unit noise power."""
        known = conditions(x).mean(0, keepdim=True) if self._shared else conditions(x)
        return known @ self.table[int(prior is None)].to(known), (LEVERAGE * known @ self.tuning.to(known)).to(real)

    def _unknowns(self, terms: tuple[str, ...], device: torch.device) -> Unknowns:
        array = self.dictionary.nominal
        reach = LINE_REACH if array.sky.rank == 1 else PLANE_REACH
        return lay_out(array, self.dictionary.pulses, terms, terms if self.held is None else (), reach, device)

    def layer_parameters(self) -> dict[str, Tensor]:
        """The chief learned numbers by name, each (layers,), for two cells on a line at a CNR of 43 dB."""
        numbers = Numbers.of(self.table[int(self.prior is None), :, 0].double())
        return {
            name: value[:, 0] for name, value in numbers._asdict().items() if value.shape[1] == 1 and name != "floor"
        }

    def extra_repr(self) -> str:
        return f"layers={self.layers}, terms={self.terms}, width={self.width}"


def bayesian_noise_power(x: Tensor, dictionary: Dictionary) -> Tensor:
    """`Solver.noise_power_of` from as little as one cell. With few, it is what the shipped model leaves of them."""
    if x.shape[1] >= ENOUGH_CELLS and x.shape[2:].numel() >= SMALL_SNAPSHOT:
        return find_noise_power(x)
    some, level = normalised(x[:, :MOST_CELLS, :NOISE_SEARCH_PULSES])
    with torch.no_grad():
        if some.shape[2] < dictionary.pulses:
            dictionary = dictionary.resized(*some.shape[2:]).to(x.device)
        search = _noise_search(x.device).on(dictionary)
        found = search((some * NOISE_SEARCH_LEVEL**0.5).to(x.dtype), pulse_mask=heard_pulses(some))
    relative = found.noise_power.double() * (1 + FITTED_CELLS / some.shape[1]) / NOISE_SEARCH_LEVEL
    return torch.where(some.flatten(1).any(1), at_whole_db(level, (10 * relative.log10()).clamp_min(-CNR_DB[1])), 1)


@cache
def _noise_search(device: torch.device) -> UnrolledSBL:
    return untraced(_load_noise_search, device)


def _load_noise_search(device: torch.device) -> UnrolledSBL:
    with torch.random.fork_rng([]):
        search = UnrolledSBL.pretrained(Dictionary(2, 2), noise_power=1.0).to(device)
    search.validate, search._follows_noise = False, True
    return search


def _mackay(found: Step, numbers: Numbers, last_move: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of MacKay's factor, and the move of the log powers that the `numbers` make of it."""
    exponent, sparsity, floor, inertia = (number[..., None].to(last_move) for number in numbers[:4])
    log_ratio = (found.ratio + floor).log()
    return log_ratio, (exponent * log_ratio - found.shrinkage(sparsity).log()).addcmul(inertia, last_move)
