import itertools
import math
from dataclasses import FrozenInstanceError, astuple, replace
from functools import partial

import pandas as pd
import pytest
import torch

import torchstap as ts
from tests.helpers import simulate
from torchstap import Dictionary, Target, detect
from torchstap.detection.targets.peaks import find_peaks

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
scene = partial(simulate, 70, (), 10, 10, dtype=torch.complex64)
GRID = Dictionary(10, 10)
METHODS = {
    "auto": (None, ts.AutoAMF),
    "joint": (ts.UnrolledJIEADM.pretrained(GRID, "joint"), partial(ts.AMF, pfa=1e-7)),
    "smi": (None, partial(ts.SampleMatrixAMF, 60, pfa=1e-7)),
    "post_doppler": (None, partial(ts.PostDopplerAMF, pfa=1e-7)),
}


def rows(found):
    return sorted((peak.range_cell, peak.doppler, peak.spatial, peak.snr_db / 100) for peak in found.peaks)


def expected(targets):
    return [pytest.approx((t.range_cell, t.doppler, t.spatial, t.snr_db / 100), abs=0.025) for t in targets]


def test_peaks_equal_a_loop_over_neighbours():
    values = torch.randint(12, (5, 12, 6), generator=torch.Generator().manual_seed(0)).float()
    looks, points = ts.model.frequency_grid(6), list(itertools.product(range(5), range(12), range(6)))

    def beats(a, b):
        near = abs(a[0] - b[0]) <= 1 and abs(math.remainder(a[1] - b[1], 12)) <= 2
        return near and abs(math.remainder(a[2] - b[2], 6)) <= 1 and (values[a], b) > (values[b], a)

    above = [point for point in points if values[point] > 7]
    peaks = [list(point) for point in above if not any(beats(other, point) for other in above)]
    assert sorted(find_peaks(values, torch.tensor(7.0), Dictionary(6, 6, 12), looks).tolist()) == peaks


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "targets",
    [
        [Target(-0.3, 0.2, 50, 20)],
        [Target(0.3, 0, 45, 20), Target(0.3, 0, 3, 25)],
        [Target(-0.1, 0.33, 5, 20), Target(0.27, -0.04, 40, 20)],
    ],
)
def test_one_row_for_each_target_at_any_angle(method, targets):
    solver, make = METHODS[method]
    assert rows(detect(scene(targets=targets).cube, solver, make(spatial="all"))) == expected(targets)


def test_a_flawed_array_leaves_no_sidelobes_either():
    targets = [Target(-0.31, 0.17, 50, 20)]
    cube = scene(targets=targets, coupling_db=-20, position_error=0.02, pulse_phase_deg=2).cube
    assert rows(detect(cube, detector=ts.AutoAMF())) == expected(targets)


def test_a_strong_target_outside_the_sector_is_one_row_at_its_own_angle():
    targets = [Target(-0.3, 0.24, 35, 20)]
    found = detect(scene(targets=targets).cube, detector=ts.AutoAMF(spatial=0))
    assert rows(found) == expected(targets) and "spatial frequency 0 only" in found.sector


@pytest.mark.parametrize("detector", [ts.MedianCFAR, ts.D3LS])
def test_the_detectors_that_are_no_filters_search_all_angles_too(detector):
    cube = simulate(17, (), 6, 5, targets=[Target(-0.35, 0.22, 45, 8)], gain_error=0, phase_error=0).cube
    found = detect(cube, None, detector(spatial="all", threshold_db=35))
    assert [astuple(peak)[:3] for peak in found.peaks] == [pytest.approx((8, -0.35, 0.22), abs=0.01)]


def test_rows_are_frozen_records_whose_table_has_every_field():
    row = ts.Detection(3, 0.1, 0.2, 20.0, 10.0, snr_db=4.5, ambiguous_with=((30.0, 0.0),))
    (in_table,) = pd.DataFrame([row]).to_dict("records")
    assert len(in_table) == 12 and (in_table["snr_db"], in_table["ambiguous_with"]) == (4.5, ((30.0, 0.0),))
    assert {row} == {replace(row, azimuth_deg=float("nan"))} and row != replace(row, snr_db=5.0)
    with pytest.raises(FrozenInstanceError):
        row.snr_db = 5.0
