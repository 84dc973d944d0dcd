"""A dictionary with the flaws of a real radar as its parameters."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchstap.model.array import Array
from torchstap.model.dictionary import Dictionary
from torchstap.support.checks import InputError, check_choice, check_number

TERMS = ("gains", "coupling", "positions", "pulse_phases")


def check_terms(terms: Sequence[str]) -> tuple[str, ...]:
    """The named `terms`, in the order of `TERMS`."""
    if not isinstance(terms, Iterable):
        raise InputError(f"terms must be a list of any of {', '.join(TERMS)}; got {terms!r}")
    named = {check_choice("each of the terms", name, TERMS) for name in ([terms] if isinstance(terms, str) else terms)}
    return tuple(name for name in TERMS if name in named)


class LearnedDictionary(Dictionary, record_key="learned"):
    """A dictionary whose array flaws are trainable parameters.

    An echo meets displaced elements, their coupling, the channels' gains, and a phase for each pulse.

    It starts as the dictionary that it is made from. `calibrate_dictionary` fits it, and so can any optimiser.
    No data can tell a turn of the scene, a stretch of the array or a shift in Doppler, so the parameters have no
    part in them.

    Args:
        dictionary: The grid and the array. A learned one also hands on its values.
        terms: Which of gains, coupling, positions and pulse_phases it has.
        reach: Elements couple within this many times the distance to their nearest neighbour.

    Attributes:
        terms: The parameters, all real. `gains` (M, 2) is the logarithm of each channel's gain, `coupling` (pairs, 2)
            has a value each way between neighbours, `positions` (M, axes) is the phase in radians that an element's
            displacement gives a wave along each axis, and `pulse_phases` (N,) is in radians.
    """

    def __init__(self, dictionary: Dictionary, terms: Sequence[str] = TERMS, reach: float = 1.5) -> None:
        if not isinstance(dictionary, Dictionary):
            raise InputError(f"dictionary must be a torchstap.Dictionary, got {type(dictionary).__name__}")
        (pulses, elements, doppler_bins, spatial_bins), array = dictionary.sizes, dictionary.nominal
        if array.uniform:  # Displaced elements tell its grating lobes apart, so the grid becomes one of directions.
            spatial_bins = math.ceil(spatial_bins * max(1, 2 * array.spacing))
            array = array.adjusted(torch.zeros(elements, 3), torch.eye(elements))
        super().__init__(pulses, elements, doppler_bins, spatial_bins, array=array)
        self.reach = check_number("reach", reach, 1)
        with torch.inference_mode(False):  # Each of these takes part in autograd graphs.
            self._pairs, self._axes = array.neighbours(reach).nonzero().T, array.geometry.free_axes
            self._unturned = _without_line(array.positions @ array.geometry.axes.T)
            self._unshifted = _without_line(torch.arange(pulses, dtype=torch.float64)[:, None])
            shapes = [(elements, 2), (self._pairs.shape[1], 2), (elements, len(self._axes)), (pulses,)]
            chosen = check_terms(terms)
            values = {
                name: torch.zeros(shape).double() for name, shape in zip(TERMS, shapes, strict=True) if name in chosen
            }
        self.terms = nn.ParameterDict(values.items())
        if isinstance(dictionary, LearnedDictionary):
            self._take_over(dictionary)
        self.to(dictionary.doppler.device)

    @torch.no_grad()
    def _take_over(self, other: "LearnedDictionary") -> None:
        if "coupling" in self.terms and "coupling" in other.terms:
            self.terms["coupling"].copy_(torch.view_as_real(other.coupling.cpu()[tuple(self._pairs)]))
        for name in set(self.terms) & set(other.terms) - {"coupling"}:
            if self.terms[name].shape == other.terms[name].shape:
                self.terms[name].copy_(other.terms[name])

    def _values(self, name: str, *shape: int) -> Tensor:
        if name in self.terms:
            return self.terms[name].double()
        return torch.zeros(shape, dtype=torch.float64, device=self.doppler.device)

    @property
    def projectors(self) -> tuple[Tensor, Tensor]:
        """(M, M) and (N, N), which take what no data can tell out of values at the elements and at the pulses."""
        return self._unturned, self._unshifted

    @property
    def gain_phase(self) -> Tensor:
        """(M,), the channels' complex gains."""
        level, phase = self._values("gains", self.elements, 2).unbind(1)
        return torch.polar((level - level.mean()).exp(), self._unturned.to(phase) @ phase)

    @property
    def coupling(self) -> Tensor:
        """(M, M), from the elements to the channels, with ones on its diagonal."""
        values = torch.complex(*self._values("coupling", self._pairs.shape[1], 2).unbind(1))
        identity = torch.eye(self.elements, dtype=values.dtype, device=values.device)
        return identity.index_put(tuple(self._pairs.to(values.device)), values)

    @property
    def displacement(self) -> Tensor:
        """(M, 3) in wavelengths, of each element from its nominal place."""
        phases = self._values("positions", self.elements, len(self._axes))
        return self._unturned.to(phases) @ phases @ self._axes.to(phases) / (2 * math.pi)

    @property
    def pulse_phase(self) -> Tensor | None:
        if "pulse_phases" not in self.terms:
            return None
        phase = self._values("pulse_phases")
        return torch.exp(1j * (self._unshifted.to(phase) @ phase))

    @property
    def array(self) -> Array:
        """The array as it is fitted now, for use without the dictionary."""
        if set(self.terms) <= {"pulse_phases"}:
            return self.nominal
        return self.nominal.adjusted(self.displacement, self.gain_phase[:, None] * self.coupling)

    def response(self, looks: Tensor) -> Tensor:
        field = self.nominal.answer(looks, self.displacement.to(looks.device))
        return field @ (self.gain_phase[:, None] * self.coupling).to(field).T

    def field(self, looks: Tensor) -> Tensor:
        return self.nominal.field(looks, self.displacement.to(looks.device))

    @property
    def mixing(self) -> Tensor:
        own = self.gain_phase[:, None] * self.coupling
        known = self.nominal.mixing
        return own if known is None else own @ known.to(own)

    def spatial_factor(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        return self.response(self.looks.to(device)).T.to(dtype)

    def spatial_norm(self, device: torch.device) -> Tensor:
        spatial = self.spatial_factor(torch.complex128, device)
        return torch.linalg.eigvalsh(spatial @ spatial.mH)[-1].sqrt()

    def resized(self, pulses: int, elements: int) -> "LearnedDictionary":
        """For another number of pulses, whose phases are then not known. The array's parameters are shared."""
        other = LearnedDictionary(super().resized(pulses, elements), [*self.terms], self.reach)
        other.terms.update(
            {name: value for name, value in self.terms.items() if value.shape == other.terms[name].shape}
        )
        return other.requires_grad_(False) if not any(value.requires_grad for value in self.parameters()) else other

    def for_pulses(self, pulse_phase: Tensor) -> "LearnedDictionary":
        """A frozen copy for a CPI with the phases `pulse_phase` (N,), as those of phase noise are new in each."""
        other = LearnedDictionary(Dictionary(*self.sizes, array=self.array), ["pulse_phases"]).requires_grad_(False)
        other.terms["pulse_phases"].copy_(pulse_phase.angle())
        return other.to(self.doppler.device)

    def record(self) -> dict[str, Any]:
        values = {name: value.detach().cpu().clone() for name, value in self.terms.items()}
        return super().record() | {"learned": {"reach": self.reach, "terms": values}}

    @classmethod
    def restored(cls, dictionary: Dictionary, learned: Mapping[str, Any]) -> "LearnedDictionary":
        """`dictionary` with what the `record` holds under "learned"."""
        restored = cls(dictionary, list(learned["terms"]), learned["reach"])
        restored.terms.load_state_dict(learned["terms"])
        return restored

    def describe(self) -> str:
        """The size of each term, in one line."""

        def rms(values: Tensor) -> float:
            return values.detach().abs().square().mean().nan_to_num().sqrt().item()

        gain = self.gain_phase.log()
        phase = self._unshifted @ self._values("pulse_phases", self.pulses).cpu()
        clauses = {
            "gains": f"gains of {8.686 * rms(gain.real):.1f} dB and {math.degrees(rms(gain.imag)):.1f}°",
            "coupling": f"coupling at {20 * math.log10(rms(self.coupling[tuple(self._pairs)]) + 1e-15):.0f} dB",
            "positions": f"positions off by {rms(self.displacement @ self._axes.T.to(gain.device)):.3f} wavelengths",
            "pulse_phases": f"pulse phases of {math.degrees(rms(phase)):.1f}°",
        }
        return f"{', '.join(clauses[name] for name in self.terms)} (RMS)" if len(self.terms) else "no flaws"


def _without_line(places: Tensor) -> Tensor:
    """(n, n), the projector that takes out of values at `places` (n, ·) what is constant or linear in them."""
    basis = torch.nn.functional.pad(places - places.mean(0), (0, 1), value=1)
    return torch.eye(len(basis), dtype=basis.dtype) - basis @ torch.linalg.pinv(basis)
