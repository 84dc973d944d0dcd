"""What the kernels' arguments hold. On the host the fields are tensors, and in a kernel they are pointers.

B problems have S = B · L snapshots in all. A field of samples is (real or imaginary, M, N), folded along the pulses.
A profile has its Dopplers padded to whole *quads* of four, and cut into *blocks* of four quads, of which the last may
be narrower. Each block is (real or imaginary, Ns, its Dopplers), so that a warp reads it in one piece.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

# The columns of `Given.coefficients`. `coefficients_of` defines them.
KEEP, PUSH, RELAXATION, MOMENTUM, LENGTH, THRESHOLD, GIVE, COEFFICIENTS = map(tl.constexpr, range(8))
# The fields of `Layer.samples`: λ/β, Tx + λ/β − Φα, the new Φα, Φα + r − λ/β − Tx, and each tile's part of Φα.
MULTIPLIER, GAP, FIT, MISS, PARTS = map(tl.constexpr, range(5))
# The rows of `Given.channels`.
LIVE, INVERSE_ENERGY, SHARE, CHANNEL_ROWS = map(tl.constexpr, range(4))


class Plan(NamedTuple):
    """What a kernel is compiled for. The sizes are no part of it, so that like sizes share a build.

    Attributes:
        capped: Whether a step that proves too long is shortened.
        stepped: Whether α differs from what the shrinkage proposes, by the cap or by momentum.
        joint: Whether the snapshots shrink together.
        projected: Whether pulses are left out.
        stopping: Whether the stopping rule is tested.
        long: Whether the CPI has more than `pulses`.
        rows: Of a tile of the profile. Each angle has two.
        dopplers: The columns of that tile.
        pulses: So many are held in registers.
        terms: Of one product with the spatial factor. Each element has two.
        elements: The rows of a tile of samples, which holds every element.
        columns: The pulses of that tile.
    """

    capped: bool
    stepped: bool
    joint: bool
    projected: bool
    stopping: bool
    long: bool
    rows: int
    dopplers: int
    pulses: int
    terms: int
    elements: int
    columns: int


class Sizes(NamedTuple):
    """L, the rows of `Layer.team_sums` for each problem, N, M, the quads, Ns, and the tiles that the angles make."""

    snapshots: Any
    members: Any
    pulses: Any
    elements: Any
    quads: Any
    bins: Any
    tiles: Any


class Given(NamedTuple):
    """What stays fixed while the problems iterate.

    Attributes:
        x: (S, 2, M, N).
        channels: (B, 3, M), as in a `Problem`.
        projector: (B, 2, N), what each folded pulse keeps of itself, and takes of j times its mirror.
        coefficients: (B, iterations + 3, 7). Iteration k has row k + 1.
        temporal: (Nd, high or low half, N) in half precision, in the order of `load_tile` and padded to whole tiles.
        spatial: (2 Ns, high or low half, 2 M), likewise.
        steering: The transpose of `spatial`.
    """

    x: Any
    channels: Any
    projector: Any
    coefficients: Any
    temporal: Any
    spatial: Any
    steering: Any


class Layer(NamedTuple):
    """What one iteration leaves, for each snapshot.

    Attributes:
        profile: α as the iteration finds it, if the plan is `stepped`.
        proposed: α as the shrinkage proposes it. The next iteration applies θ.
        samples: (4 + tiles, 2, M, N).
        corrections: (2, 2, M), the t that the iteration uses and its change from the one before.
        norms: (tiles + 1, 2), each tile's ‖α‖² and ‖Δα‖², and then θ and ‖ΦΔα‖².
        sums: (2 M + 2,), the snapshot's part of b − t a, then ‖α‖ and ‖Δα‖.
        team_sums: The `sums` themselves or, where a problem has many snapshots, their total.
    """

    profile: Any
    proposed: Any
    samples: Any
    corrections: Any
    norms: Any
    sums: Any
    team_sums: Any


@triton.jit
def profile_size(sizes: Sizes) -> tl.tensor:
    return 8 * sizes.bins * sizes.quads


@triton.jit
def field_size(sizes: Sizes) -> tl.tensor:
    return 2 * sizes.elements * sizes.pulses


@triton.jit
def given_for(given: Given, snapshot: tl.tensor, problem: tl.tensor, row: tl.tensor, sizes: Sizes) -> Given:
    """The part of `given` for one snapshot, with the coefficients at their `row` among those of all problems."""
    return Given(
        given.x + snapshot * field_size(sizes),
        given.channels + problem * sizes.elements * CHANNEL_ROWS,
        given.projector + problem * 2 * sizes.pulses,
        given.coefficients + row * COEFFICIENTS,
        given.temporal,
        given.spatial,
        given.steering,
    )


@triton.jit
def layer_for(layer: Layer, snapshot: tl.tensor, problem: tl.tensor, sizes: Sizes) -> Layer:
    """The part of `layer` for one snapshot."""
    width = 2 * sizes.elements + 2
    return Layer(
        layer.profile + snapshot * profile_size(sizes),
        layer.proposed + snapshot * profile_size(sizes),
        layer.samples + snapshot * (sizes.tiles + PARTS) * field_size(sizes),
        layer.corrections + snapshot * 4 * sizes.elements,
        layer.norms + snapshot * 2 * (sizes.tiles + 1),
        layer.sums + snapshot * width,
        layer.team_sums + problem * sizes.members * width,
    )
