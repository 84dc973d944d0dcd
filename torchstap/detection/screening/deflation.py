"""Fitting the blocks' filters without a target that their cells hold.

A target's signature is the same in every cell. So it goes, sidelobes and all, if its shape along range is projected out
of the block. That shape is the output of a filter steered at it. But a filter cancels a target in its training cells,
unless it is loaded to about that target's power. So the loading starts high, and falls with what is left of the target.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.returns.estimation import neighbourhood
from torchstap.detection.screening.blocks import UNLOADING, Blocks
from torchstap.interference.autoregression import FLOOR, run_starts
from torchstap.interference.precision import Precision, least_squares, outputs
from torchstap.model import steering
from torchstap.support.arithmetic import squared_magnitude

# A target that crosses cells spreads in Doppler, and a convoy in angle too. Plane waves at these Doppler offsets, in
# resolution cells, span that spread together with their derivatives.
SPREAD = (-2.4, -0.8, 0.8, 2.4)
# A block must keep most of its cells to train on. These limit the shapes that it projects out, the outliers that it
# drops, and the cells that it drops for holding those shapes with a whitened power over LEAST_HELD.
CELLS_PER_SHAPE, CELLS_PER_OUTSTANDING, CELLS_PER_HOLDER, LEAST_HELD = 4, 5, 3, 100
# A shape is the target's if it has this many times the most power that chance would give one.
BEYOND_CHANCE = 1.8
# The shapes are subtracted only from cells with this much whitened power for each shape.
LEAST_TAKEN = 4.0
# With three shapes or more, each round leaves more of the target, and the loading falls only so many times.
GENTLE_UNLOADING = 3.0
# At the lowest loading the rounds go on while some shape's power grows by the factor GROWING.
MOST_ROUNDS, GROWING = 24, 1.1
# A signature with less whitened power than WEAK is mostly clutter. Array errors add ARRAY_ERRORS of a wave's power.
WEAK, ARRAY_ERRORS = 1e4, 0.1
# With fewer runs of pulses than this, removing a tone would leave too little to fit.
FEWEST_RUNS = 3
# This share of the tone is removed. The rest keeps a notch on any point clutter at that Doppler.
BLIND = 0.97


class Deflated(NamedTuple):
    """G `blocks` fitted without a target, and its `signatures` (G, ·, N, M) in each: the strongest first, or zeros."""

    blocks: Blocks
    signatures: Tensor


def without_target(blocks: Blocks, cells: Tensor, doppler: Tensor, look: Tensor, outstanding: Tensor) -> Deflated:
    """Fit the `blocks` again.

    Args:
        blocks: A few of a cube's.
        cells: (K, N, M), the cube.
        doppler: (1,), about the target's.
        look: One, likewise.
        outstanding: (K,), true for a cell that may hold this target or another.
    """
    held = cells[blocks.members].to(torch.complex128)
    marked = outstanding[blocks.members]
    rows, length = held.flatten(2), held.shape[1]
    waves = torch.cat(
        [neighbourhood(doppler + bins / blocks.pulses, look, blocks.pulses, blocks.grid) for bins in SPREAD]
    )
    whitened = outputs(held, blocks.fitted_to(held * ~marked[..., None, None]).precision(held)).real
    marked = _highest(whitened * marked, length // CELLS_PER_OUTSTANDING, 0)
    rest, powers = held * ~marked[..., None, None], whitened.new_zeros(1)
    blocks = blocks.fitted_to(rest)
    floor = blocks.loadings()[0]
    for _ in range(MOST_ROUNDS):
        precision = _without_tone(blocks, rest, doppler).loaded(floor)
        before = powers
        powers, shapes = _components(precision, rows, waves)
        # What else the target holds shows only against a fit that has not seen its cells.
        holding = (squared_magnitude(shapes) * powers[:, None]).sum(2)
        used = ~(marked | _highest(holding, length // CELLS_PER_HOLDER, LEAST_HELD))
        share = ((1 - squared_magnitude(shapes).sum(2) * (holding > LEAST_TAKEN)) * used).mean(1, keepdim=True)
        # Where a cell holds no more than chance gives, a shape is clutter that the filter passes.
        taken = shapes * (holding > LEAST_TAKEN * (powers > 0).sum(1, keepdim=True))[..., None]
        rest = ((rows - taken @ (shapes.mH @ rows)) * (used * share.rsqrt())[..., None]).view(held.shape)
        blocks = blocks.fitted_to(rest)
        if floor == FLOOR and (powers <= GROWING * before).all():
            break
        floor = max(FLOOR, floor / (GENTLE_UNLOADING if powers[:, 2:].any() else UNLOADING))
    # Learned mostly from the target's own cells, the signatures hold little of any other.
    weighted = shapes.mH * squared_magnitude(shapes).sum(2)[:, None]
    signatures = torch.linalg.pinv(weighted @ shapes, rtol=1e-10, hermitian=True) @ weighted @ rows
    signatures = (signatures * (powers > 0)[..., None]).unflatten(2, held.shape[2:])
    weak = (powers < WEAK)[..., None, None]
    return Deflated(blocks, torch.where(weak, _without_clutter(signatures, waves, blocks), signatures))


def _without_clutter(signatures: Tensor, waves: Tensor, blocks: Blocks) -> Tensor:
    """`signatures` (G, ·, N, M) less the one cell's worth of interference in them. The `waves` stay."""
    weights, _ = least_squares(blocks.precision, waves)
    ideal = (signatures.flatten(2) @ weights @ waves.flatten(1)).view(signatures.shape)
    errors = ARRAY_ERRORS * squared_magnitude(ideal).mean((2, 3), keepdim=True)
    return ideal + errors / (1 + errors) * blocks.model.floor * blocks.precision(signatures - ideal)


def _highest(values: Tensor, count: int, least: float) -> Tensor:
    """True for at most `count` of each row of `values` (G, L), the highest, that are over `least`."""
    return values > values.topk(count + 1).values[:, -1:].clamp_min(least)


def _components(precision: Precision, rows: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
    """The powers (G, ·) and shapes (G, L, ·) of what the cells `rows` (G, L, NM) hold of the `waves` (·, N, M).

    The strongest comes first. Those that may be chance are zeros.
    """
    weights, gains = least_squares(precision, waves)
    length = rows.shape[1]
    amplitudes = rows @ weights
    gram = amplitudes @ gains @ amplitudes.mH
    powers, shapes = (part.flip(-1)[..., : length // CELLS_PER_SHAPE] for part in torch.linalg.eigh(gram))
    strong = powers > BEYOND_CHANCE * (math.sqrt(length) + math.sqrt(len(waves))) ** 2
    return powers * strong, shapes * strong[:, None]


def _without_tone(blocks: Blocks, rest: Tensor, doppler: Tensor) -> Blocks:
    """`blocks`, which were fitted to `rest` (G, L, N, M), less what has this Doppler from run to run, as in APES.

    The error of a shape is clutter that its filter passed. A fit that saw that error would pass the same again.
    """
    length = blocks.model.order + 1
    starts = torch.tensor(run_starts(blocks.pulses, length, blocks.model.missing), device=rest.device)
    if len(starts) < FEWEST_RUNS:
        return blocks
    weights = steering(doppler, blocks.pulses)[0, starts].conj() / len(starts)
    tone = torch.cat([weights @ rest[:, :, starts + lag] for lag in range(length)], 2)
    covariance = blocks.covariance - BLIND * tone.mT @ tone.conj() / rest.shape[1]
    return replace(blocks, covariance=covariance * len(starts) / (len(starts) - BLIND))
