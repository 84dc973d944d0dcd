"""The space-time steering dictionary Φ, in Kronecker form."""

import copy
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchstap.model.array import Array, check_array, uniform_line
from torchstap.model.dictionary_format import FORMAT, VERSION, read_record, with_format
from torchstap.model.steering import frequency_grid, steering
from torchstap.support.checks import InputError, check_complex, check_count
from torchstap.support.devices import resident
from torchstap.support.execution import lasting
from torchstap.support.limits import MOST_BINS, MOST_COLUMNS, check_at_most
from torchstap.support.storage import check_format, save_plain

# Grid points to a resolution cell.
OVERSAMPLING = 5
# A combination of channels that the grid reaches less than this, of the most, counts as out of its reach.
LEAST_SINGULAR = 1e-3


@lru_cache(maxsize=256)
def steering_matrix(bins: int, first: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """exp(j2πfn) as (count, bins), for n = first, first + 1, … and f on the grid.

    It is cached here and not held as a buffer, because `Module.to` mishandles complex buffers.
    """
    with lasting():
        grid = frequency_grid(bins)
        matrix = steering(grid, count) * torch.exp(2j * torch.pi * first * grid)[:, None]
        return matrix.T.contiguous().to(device, dtype)


@lru_cache(maxsize=16)
def _responses(array: Array, bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(M, bins), cached like `steering_matrix`."""
    with lasting():
        return array.response(array.sky.grid(bins)).T.contiguous().to(device, dtype)


@lru_cache(maxsize=16)
def _singular_values(array: Array, bins: int, device: torch.device) -> Tensor:
    with lasting():
        return torch.linalg.svdvals(array.response(array.sky.grid(bins))).to(device)


class Dictionary(nn.Module):
    """Steering vectors on an angle-Doppler grid.

    Φ = kron(temporal, spatial) is applied as two small products and is never formed.

    Args:
        pulses: N.
        elements: M.
        doppler_bins: Nd ≥ N, by default 5N.
        spatial_bins: Ns. For a uniform line it is at least M, and by default 5M. Any other array has a grid of
            directions over its view, by default five to a beamwidth each way.
        array: None is a uniform line at half a wavelength.

    Attributes:
        doppler: (Nd,) grid frequencies.
        spatial: (Ns,) grid frequencies. Of a grid of directions, see `looks`.
        given_array: The `array` as it was given.
    """

    doppler: Tensor
    spatial: Tensor
    # The subclasses that add a key to the `record`. Each has `restored(dictionary, that key's value)`.
    _kinds: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, record_key: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if record_key is not None:
            Dictionary._kinds[record_key] = cls

    def __init__(
        self,
        pulses: int,
        elements: int,
        doppler_bins: int | None = None,
        spatial_bins: int | None = None,
        *,
        array: Array | None = None,
    ) -> None:
        super().__init__()
        self.pulses = check_count("pulses", pulses)
        self.elements = check_count("elements", elements)
        self.given_array = None if array is None else check_array(array, elements)
        self._lay_grid(doppler_bins, spatial_bins)

    def _lay_grid(self, doppler_bins: int | None, spatial_bins: int | None) -> None:
        sky = self.nominal.sky
        doppler_bins = OVERSAMPLING * self.pulses if doppler_bins is None else doppler_bins
        spatial_bins = len(sky.covering(OVERSAMPLING)) if spatial_bins is None else spatial_bins
        self.doppler_bins = check_count("doppler_bins", doppler_bins, self.pulses)
        self.spatial_bins = check_count("spatial_bins", spatial_bins, self.elements if self.uniform else 1)
        for name, bins in (("doppler_bins", self.doppler_bins), ("spatial_bins", self.spatial_bins)):
            check_at_most(name, bins, MOST_BINS, "five to a resolution cell are enough")
        check_at_most("doppler_bins × spatial_bins", self.columns, MOST_COLUMNS, "use a coarser grid")
        self.register_buffer("doppler", frequency_grid(self.doppler_bins), persistent=False)
        self.register_buffer("spatial", sky.spatial(self.looks), persistent=False)

    @property
    def nominal(self) -> Array:
        """The array before anything is learned. Its sky carries the grid."""
        return self.given_array or uniform_line(self.elements)

    @property
    def array(self) -> Array:
        """The array whose responses are the columns."""
        return self.nominal

    @property
    def uniform(self) -> bool:
        """Whether both factors are Fourier matrices, which the fastest code needs."""
        return self.given_array is None or self.given_array.uniform

    @property
    def looks(self) -> Tensor:
        """The spatial grid, on the CPU: frequencies (Ns,) for a uniform line, or else directions (Ns, 3)."""
        return self.nominal.sky.grid(self.spatial_bins)

    @property
    def pulse_phase(self) -> Tensor | None:
        """(N,) of unit modulus, if the pulses have phases of their own."""
        return None

    @property
    def columns(self) -> int:
        """Nd · Ns, which for a uniform line is also ‖Φ‖²."""
        return self.doppler_bins * self.spatial_bins

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """(N, M, Nd, Ns)."""
        return self.pulses, self.elements, self.doppler_bins, self.spatial_bins

    def stands_for(self, array: Array) -> bool:
        """Whether it was made for `array`, if for any. A calibration that it has gained since does not count."""
        return self.given_array is None or self.array.is_like(array) or self.nominal.is_like(array, unmixed=True)

    def resized(self, pulses: int, elements: int) -> "Dictionary":
        """A dictionary for another size, with as many bins for each pulse and element. An array must still fit."""
        bins = (self.doppler_bins * pulses // self.pulses, self.spatial_bins * elements // self.elements)
        array = self.given_array
        if array is not None and array.uniform:
            array = uniform_line(elements, array.spacing)
        return Dictionary(pulses, elements, *bins, array=array).placed_like(self)

    def with_grid(self, doppler_bins: int | None, spatial_bins: int | None) -> Self:
        """The same steering vectors on another grid. What is learned is shared."""
        other = copy.copy(self)
        other._buffers = {}
        other._lay_grid(doppler_bins, spatial_bins)
        return other.placed_like(self)

    def placed_like(self, other: "Dictionary") -> Self:
        # Unlike `to`, this does not wait for a GPU.
        self._buffers = {name: resident(grid, other.doppler.device) for name, grid in self.named_buffers()}
        return self

    def response(self, looks: Tensor) -> Tensor:
        """The channels' response (..., M) to `looks`."""
        return self.array.response(looks)

    def field(self, looks: Tensor) -> Tensor:
        """`response` at the elements, before the `mixing`."""
        return steering(looks, self.elements) if self.nominal.uniform else self.nominal.field(looks)

    @property
    def mixing(self) -> Tensor | None:
        """(M, M), from the elements to the channels, if they differ."""
        return self.nominal.mixing

    def spatial_factor(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """(M, Ns), the response to the grid."""
        if self.uniform:
            return steering_matrix(self.spatial_bins, 0, self.elements, dtype, device)
        return _responses(self.array, self.spatial_bins, dtype, device)

    def spatial_norm(self, device: torch.device) -> Tensor:
        """(), the largest singular value of `spatial_factor`."""
        return _singular_values(self.array, self.spatial_bins, device)[0]

    def check_spans(self, who: str) -> None:
        """Refuse a grid whose columns cannot add up to every snapshot, as those of a ring on a plane cannot."""
        if self.uniform:
            return
        values = _singular_values(self.nominal, self.spatial_bins, torch.device("cpu"))
        if len(values) < self.elements or values[-1] < LEAST_SINGULAR * values[0]:
            raise InputError(
                f"{who} must fit the noise too, which this grid of directions cannot on {self.nominal}; "
                "lift the limits of the array's view, or use JIEADM or SBL"
            )

    def steering(self, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The steering vectors (D, S, N, M) at `doppler` (D,), and at spatial frequencies (S,) or looks."""
        along = steering(doppler, self.pulses)
        across = self.response(self.nominal.as_looks(spatial.to(doppler.device)))
        return self.turned(along[:, None, :, None] * across[:, None])

    def turned(self, x: Tensor, back: bool = False) -> Tensor:
        """Snapshots (..., N, M) with the `pulse_phase` put on, or taken `back` off."""
        phase = self.pulse_phase
        return x if phase is None else x * (phase.conj() if back else phase).to(x)[:, None]

    def forward(self, profile: Tensor) -> Tensor:
        """Φα: (..., Nd, Ns) to (..., N, M)."""
        check_complex("profile", profile, "(..., doppler, spatial)", (self.doppler_bins, self.spatial_bins))
        temporal, spatial = self._factors(profile)
        return self.turned(temporal @ (profile @ spatial.T))

    def adjoint(self, x: Tensor) -> Tensor:
        """Φᴴx: (..., N, M) to (..., Nd, Ns)."""
        check_complex("x", x, "(..., pulse, element)", (self.pulses, self.elements))
        temporal, spatial = self._factors(x)
        return (temporal.mH @ self.turned(x, back=True)) @ spatial.conj()

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        temporal = steering_matrix(self.doppler_bins, 0, self.pulses, like.dtype, like.device)
        return temporal, self.spatial_factor(like.dtype, like.device)

    def record(self) -> dict[str, Any]:
        """All of it in plain containers, which is how files hold it."""
        return {"sizes": list(self.sizes), "array": self.given_array and self.given_array.record(), "learned": None}

    def save(self, path: str | Path) -> None:
        """Write a small file that `load` reads."""
        save_plain(path, with_format(self.record()))

    @staticmethod
    def load(path: str | Path) -> "Dictionary":
        """From a file of `save`, of an unrolled model's weights or of a checkpoint. What was learned is frozen."""
        path = Path(path).expanduser()
        return Dictionary.from_record(read_record(path), path)

    @staticmethod
    def from_record(record: Any, path: str | Path) -> "Dictionary":
        """From a `record` with its format, which came from the file `path`."""
        check_format(record, FORMAT, VERSION, path)
        try:
            dictionary = Dictionary(*record["sizes"], array=record["array"] and Array.from_record(record["array"]))
            for key, kind in Dictionary._kinds.items():
                dictionary = dictionary if record[key] is None else kind.restored(dictionary, record[key])
        except (KeyError, TypeError, RuntimeError):
            raise InputError(f"the dictionary in {path} is damaged: its parts do not fit each other") from None
        if not all(value.isfinite().all() for value in dictionary.parameters()):
            raise InputError(f"the dictionary in {path} holds values that are not finite")
        return dictionary.requires_grad_(False)

    def extra_repr(self) -> str:
        sizes = "pulses={}, elements={}, doppler_bins={}, spatial_bins={}".format(*self.sizes)
        return sizes if self.given_array is None else f"{sizes}, array={self.given_array}"
