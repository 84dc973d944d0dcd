"""For each mechanism of `detect` that no other test needs, a cube of the scorecard that goes wrong without it.

A limit lies between the marks with the mechanism and without. These cubes were picked to tell the two apart, so they
say nothing of how well `detect` does: `scripts/scorecard` does that.
"""

from functools import cache

import pytest
from scorecards.marks import BETTER, marks, request_of
from scorecards.methods import answer
from scorecards.scenes import case_of

import torchstap as ts
from tests.helpers import background_of

UNEVEN, WALKING = ("other filters", "post_doppler, uneven"), ("moving targets", "60 dB")
SLOW, QUICK = ("strong targets", "slow, 40 dB"), ("short cubes", "quick flight, flawed")
# The mechanism, and its cube's group, scene and seed, the mark, and the worst that this may be.
CASES = {
    "pulse phases from short blocks": (*QUICK, 2, "sinr_loss_db", -5),
    "noise levels from each cell's neighbours": ("changes", "near_noise", 2, "false_rows", 1),
    "censoring by the normalised output": ("clutter", "spiky", 1, "sinr_loss_db", -1.36),
    "no censoring on the ridge": (*UNEVEN, 4, "false_rows", 21),
    "censoring again without the range sidelobes": (*WALKING, 2, "pd", 1),
    "cues from cells that stand out": (*SLOW, 6, "pd", 1),
    "later rounds of notches": (*WALKING, 5, "false_rows", 0),
    "evening the clutter before the search": ("strong targets", "point, 60 dB", 6, "warned", 0),
    "joining a candidate's residue to it": ("moving targets", "30 dB", 6, "warned", 0),
    "refitting the other blocks": ("strong targets", "point, 60 dB", 2, "pd", 1),
    "deflating those that still cancel": (*WALKING, 2, "pd", 1),
    "no candidates at endfire": (*SLOW, 4, "false_rows", 3),
    "fitting without the tone": (*SLOW, 6, "pd", 1),
    "gentle unloading": (*WALKING, 4, "pd", 1),
    "leaving out the cells that hold a shape": (*WALKING, 1, "pd", 1),
    "a convoy is no source": ("crowds", "scattered", 6, "pd", 0.7),
    "correcting the range walk": (*WALKING, 5, "false_rows", 5),
    "leaving noise where the range sidelobes were": (*SLOW, 1, "false_rows", 6),
    "a quick ridge is no convoy": (*QUICK, 0, "sinr_loss_db", -5.2),
    "calibrating the elements": ("clutter", "paper", 6, "sinr_loss_db", -0.9),
    "a blend of two orders": ("few cells", "10 cells, flawed", 5, "sinr_loss_db", -1.75),
    "a blend with the sparse candidate": ("few cells", "10 cells", 1, "sinr_loss_db", -1.1),
    "the sparse candidate from many cells": ("clutter", "motion", 5, "sinr_loss_db", -0.7),
    "following on a plane without evidence": ("arrays", "plane", 2, "false_rows", 2),
    "a lean trend for few cells": (*QUICK, 3, "false_rows", 2),
    "careful ends": ("short cubes", "forward_looking", 4, "warned", 0),
    "normalising by the cell's clutter": ("clutter", "spiky", 7, "false_rows", 5),
    "the weight of a point of clutter": ("clutter", "spiky", 2, "margin_db", 4.85),
    "a target's own share of the clutter": ("flights", "forward_looking", 1, "false_rows", 7),
    "normalising by the notch's depth": ("flights", "forward_looking", 4, "false_rows", 2),
    "normalising a broad rise": (*UNEVEN, 0, "false_rows", 95),
    "normalising hot spots": (*UNEVEN, 4, "false_rows", 30),
    "each side of a coast by itself": (*UNEVEN, 2, "false_rows", 9),
    "a fitted tail": (*UNEVEN, 5, "false_rows", 37),
    "a margin for spikes": (*UNEVEN, 4, "false_rows", 21),
    "a floor under the bins' levels": ("arrays", "64 × 12, forward", 6, "margin_db", 0.1),
    "a floor under the thresholds": ("arrays", "64 × 12, forward", 2, "false_rows", 4),
    "separating weaker returns in company": ("other filters", "post_doppler", 2, "false_rows", 3),
    "no rows for range sidelobes": (*SLOW, 1, "false_rows", 6),
}


@cache
def marks_of(*cube):
    case = case_of(*cube)
    return marks(case, answer(request_of(case)))


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", CASES)
def test_it_earns_its_place(mechanism):
    *cube, mark, worst = CASES[mechanism]
    assert BETTER[mark] * (marks_of(*cube)[mark] - worst) >= 0


def test_rough_terrain_is_not_taken_for_a_ridge_that_moves(mountaintop):
    """A trend gains there too, but only because its training cells are nearer. Following would cost 1 dB of margin."""
    cube = ts.read_mountaintop(mountaintop)
    assert not background_of(ts.inspect_cube(cube.samples, cube.noise_power), ts.AutoAMF()).stretches
