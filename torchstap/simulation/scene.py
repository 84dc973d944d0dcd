"""A scene: the radar, its errors, and everything that it hears."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.model import Flight, Radar
from torchstap.simulation.clutter import Clutter
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import FLAWLESS, Flaws, draw_flaws
from torchstap.simulation.knots import Knots, check_knots, power_at
from torchstap.simulation.sources import Jammer, Scatterers, Target
from torchstap.support.checks import InputError, check_count, check_number, check_positive, from_keys
from torchstap.support.execution import full_precision
from torchstap.support.limits import MOST_SIMULATED, check_at_most


def seeded_generator(*key: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for a key such as (seed, stream, index). Different keys give unrelated draws."""
    words = [check_count("seed", part, 0) for part in key]
    (seed,) = np.random.SeedSequence([len(words), *words]).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(seed))


@dataclass(frozen=True)
class Scene:
    """What to simulate. The defaults are the paper's scene, with errors of 0.1 and 0.1π.

    Args:
        radar: The platform and the array.
        clutter: The ground.
        gain_error: ε_max. Gains are uniform in 1 ± ε_max.
        phase_error: φ_max in units of π. Phases are uniform in ± φ_max.
        noise_power: Per element and pulse. The noise does not pass through the errors.
        targets: Point targets.
        jammers: Barrage jammers.
        discretes: Strong returns on the clutter ridge.
        traffic: Other targets, at boresight and at any Doppler.
        position_error: RMS error of each element's place, in wavelengths: along a line, or else along each axis.
        coupling_db: How much of each element leaks into its nearest neighbours, at a random phase for each pair.
        pulse_phase_deg: RMS error of each pulse's phase.
        flight: Gives each range cell its own ring of ground. None is a flat world, alike at every range.
        receiver_gain_db: The gain on echoes and noise alike along range, as (cell, dB) pairs.
        noise_floor_db: The noise along range, over `noise_power`, likewise. SNR and CNR stay over `noise_power`.
    """

    radar: Radar = field(default_factory=Radar)
    clutter: Clutter = field(default_factory=Clutter)
    gain_error: float = 0.1
    phase_error: float = 0.1
    noise_power: float = 1.0
    targets: Sequence[Target] = ()
    jammers: Sequence[Jammer] = ()
    discretes: Scatterers = field(default_factory=Scatterers)
    traffic: Scatterers = field(default_factory=Scatterers)
    position_error: float = 0.0
    coupling_db: float | None = None
    pulse_phase_deg: float = 0.0
    flight: Flight | None = None
    receiver_gain_db: Knots = ()
    noise_floor_db: Knots = ()

    def __post_init__(self) -> None:
        check_number("gain_error", self.gain_error, 0, 0.99)
        check_number("phase_error (in units of π)", self.phase_error, 0, 1)
        check_positive("noise_power", self.noise_power)
        check_number("position_error (in wavelengths)", self.position_error, 0, 0.5)
        check_number("pulse_phase_deg", self.pulse_phase_deg, 0, 180)
        if self.coupling_db is not None:
            check_number("coupling_db", self.coupling_db, -300, 0)
        for name in ("receiver_gain_db", "noise_floor_db"):
            object.__setattr__(self, name, check_knots(name, getattr(self, name)))
        self.clutter.check_with(self.flight)
        if self.flight is not None:
            self.flight.carrying(self.radar)

    @property
    def tied_to_range(self) -> bool:
        """Whether a cell's interference depends on its place, and not only on its drawn level."""
        return bool(self.flight or self.receiver_gain_db or self.noise_floor_db or self.clutter.strength_db)

    def noise_at(self, range_cell: Tensor) -> Tensor:
        """The noise power (...) that is recorded in each `range_cell` (...)."""
        gain, floor = (power_at(knots, range_cell) for knots in self._receiver)
        return self.noise_power * gain * floor

    def levelled(self) -> "Scene":
        """The scene at the gain that makes its noise even along range, as `detect` makes a cube's."""
        return replace(self, receiver_gain_db=[(cell, -level) for cell, level in self.noise_floor_db])

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Scene":
        """The inverse of `dataclasses.asdict`. What is left out keeps its default."""
        kinds = {"radar": Radar, "clutter": Clutter, "discretes": Scatterers, "traffic": Scatterers}
        parts = {name: from_keys(kind, values[name]) for name, kind in kinds.items() if name in values}
        parts["flight"] = None if values.get("flight") is None else from_keys(Flight, values["flight"])
        for name, kind in (("targets", Target), ("jammers", Jammer)):
            parts[name] = tuple(from_keys(kind, item) for item in values.get(name) or ())
        return from_keys(cls, {**values, **parts})

    def simulate(
        self,
        range_cells: int,
        batch: int | tuple[int, ...] = (),
        *,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
        quiet_cells: slice = slice(0),
        places: Tensor | None = None,
    ) -> "Simulation":
        """Draw cubes (*batch, range_cells, N, M), each with its own errors, on the generator's device.

        Args:
            range_cells: Snapshots in each cube.
            batch: The leading axes.
            generator: The only source of randomness.
            dtype: complex64 or complex128.
            quiet_cells: Range cells to keep free of `traffic`, for use as cells under test.
            places: (range_cells,), the range cell that each snapshot comes from, if they are not 0, 1, …
        """
        check_count("range_cells", range_cells)
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"dtype must be complex64 or complex128, got {dtype}")
        if places is not None and places.shape != (range_cells,):
            raise InputError(f"places has shape {tuple(places.shape)}; expected {(range_cells,)}")
        shape = tuple(check_count("batch", size) for size in ((batch,) if isinstance(batch, int) else batch))
        problems, draws = math.prod(shape), Draws(generator, dtype)
        samples = problems * range_cells * self.radar.pulses * self.radar.elements
        check_at_most("the number of samples to simulate", samples, MOST_SIMULATED, "use fewer range cells or cubes")
        cell = (torch.arange(range_cells) if places is None else places).to(generator.device)
        gain_phase = draw_errors(draws, self.gain_error, self.phase_error, problems, self.radar.elements)
        noise = draws.gaussian(problems, range_cells, self.radar.pulses, self.radar.elements)
        levels = self.clutter.levels(draws, problems, range_cells, cell)
        flaws = draw_flaws(draws, self.radar, problems, self.position_error, self.coupling_db, self.pulse_phase_deg)
        with full_precision(draws.device):
            signal = self.clutter.sample(self.radar, draws, levels, flaws, self.flight, cell)
            self._add_sources(signal, draws, flaws, quiet_cells, cell)
        gain, floor = (draws.cast(power_at(knots, cell).sqrt())[:, None, None] for knots in self._receiver)
        signal, noise = gain * signal, gain * floor * noise
        unit = math.sqrt(self.noise_power)
        cube = unit * (gain_phase[:, None, None] * signal + noise)
        drawn = Simulation(self, cube, unit * signal, gain_phase, levels, flaws)
        return replace(drawn.map(lambda part: part.reshape(*shape, *part.shape[1:])), places=places)

    @property
    def _receiver(self) -> tuple[Knots, Knots]:
        return self.receiver_gain_db, self.noise_floor_db

    def _add_sources(self, signal: Tensor, draws: Draws, flaws: Flaws, quiet_cells: slice, cell: Tensor) -> None:
        radar, (problems, cells) = self.radar, signal.shape[:2]
        for jammer in self.jammers:
            direction = draws.cast(jammer.direction(radar, flaws))
            signal += draws.gaussian(problems, cells, radar.pulses, 1) * direction[..., None, :, :]
        if self.discretes.rate:
            azimuth = math.pi / 2 * draws.uniform(problems, cells)
            if self.flight is None:
                signal += self.discretes.sample(radar, draws, *self.clutter.frequencies(radar, azimuth), flaws)
            else:
                nearest = self.flight.ranges(radar, cell)[:, 0]
                on_ridge = self.flight.frequencies(radar, self.flight.directions(nearest, azimuth))
                grounded = (nearest >= self.flight.height)[:, None, None]
                signal += self.discretes.sample(radar, draws, *on_ridge, flaws) * grounded
        if self.traffic.rate:
            doppler = draws.uniform(problems, cells) / 2
            traffic = self.traffic.sample(radar, draws, doppler, torch.zeros_like(doppler), flaws)
            traffic[:, quiet_cells] = 0
            signal += traffic
        for target in self.targets:
            if target.range_cell >= cells:
                raise InputError(f"a target lies in range cell {target.range_cell}, but there are only {cells} cells")
            signal[:, target.range_cell] += target.sample(radar, draws, problems, flaws)

    def covariance(
        self,
        gain_phase: Tensor | None = None,
        level: Tensor | float | None = None,
        flaws: Flaws = FLAWLESS,
        range_cell: Tensor | int = 0,
    ) -> Tensor:
        """The true covariance (..., NM, NM) of clutter, jammers and noise.

        Args:
            gain_phase: c, (..., M), whose device and precision the result follows. None is an ideal array.
            level: (...), the clutter's power relative to its `cnr_db`. None is its `strength_db` in that cell.
            flaws: As drawn for a simulation. `Simulation.covariance` supplies all four.
            range_cell: (...), which matters with a flight, or with gain or noise that change along range.
        """
        radar = self.radar
        if gain_phase is None:
            gain_phase = torch.ones(radar.elements, dtype=torch.complex128)
        cell = torch.as_tensor(range_cell, device=gain_phase.device)
        level = power_at(self.clutter.strength_db, cell) if level is None else level
        level = torch.as_tensor(level, dtype=torch.float64, device=gain_phase.device)
        ideal = level[..., None, None] * self.clutter.covariance(radar, flaws, self.flight, cell).to(level.device)
        for jammer in self.jammers:
            direction = jammer.direction(radar, flaws)
            ideal = ideal + torch.kron(torch.eye(radar.pulses), direction.mT * direction.conj()).to(level.device)
        gain = gain_phase.to(ideal.dtype).tile(radar.pulses)
        receiver, floor = (power_at(knots, cell)[..., None, None] for knots in self._receiver)
        noise = floor * torch.eye(gain.shape[-1], device=level.device)
        total = gain[..., :, None] * ideal * gain[..., None, :].conj() + noise
        return (self.noise_power * receiver * total).to(gain_phase.dtype)


@dataclass(frozen=True)
class Simulation:
    """Simulated cubes and their truth.

    Attributes:
        scene: What was simulated.
        cube: (..., range, N, M), what the radar records.
        signal: The same without noise and gain/phase errors.
        gain_phase: c, (..., M).
        levels: (..., range), each cell's clutter power relative to `cnr_db`.
        flaws: The element positions, the coupling and the pulse phases, which `signal` includes.
        places: (range,), the range cell of each snapshot, if they are not 0, 1, …
    """

    scene: Scene
    cube: Tensor
    signal: Tensor
    gain_phase: Tensor
    levels: Tensor
    flaws: Flaws = FLAWLESS
    places: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Simulation":
        """The simulation with `change` applied to every tensor, to index the batch or to change the device."""
        cube, signal, gain_phase, levels = map(change, (self.cube, self.signal, self.gain_phase, self.levels))
        return Simulation(self.scene, cube, signal, gain_phase, levels, self.flaws.map(change), self.places)

    def steering(self, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The true steering vectors (..., K, N, M) at frequencies (K,) or looks, through every error and flaw."""
        doppler, spatial = doppler.to(self.cube.device), spatial.to(self.cube.device)
        if self.scene.radar.antenna.uniform or spatial.ndim <= doppler.ndim:
            doppler, spatial = torch.broadcast_tensors(doppler, spatial)
        return self.gain_phase[..., None, None, :] * self.flaws.steering(self.scene.radar, doppler, spatial)

    def covariance(
        self, range_cell: int | slice = 0, dtype: torch.dtype | None = None, level: Tensor | None = None
    ) -> Tensor:
        """The true covariance (..., NM, NM) of one cell's clutter, jammers and noise, or of a slice of one cube's.

        A `level` (...) replaces the one that was drawn.
        """
        gain_phase = self.gain_phase.to(dtype or self.cube.dtype)
        places = torch.arange(self.levels.shape[-1]) if self.places is None else self.places
        level = self.levels[..., range_cell] if level is None else level
        return self.scene.covariance(gain_phase, level, self.flaws, places[range_cell])


def draw_errors(draws: Draws, gain_error: float, phase_error: float, *shape: int) -> Tensor:
    """The paper's c = (1 + ε) exp(jφ), with `phase_error` in units of π."""
    return torch.polar(1 + gain_error * draws.uniform(*shape), math.pi * phase_error * draws.uniform(*shape))
