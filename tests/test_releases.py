"""What programs written for earlier releases rely on."""

import pickle
from importlib import import_module

import pytest
import torch

import torchstap as ts
from tests.helpers import FIXTURES

# Each line is a module of `detection` in the releases, and the functions and classes that it defined.
RELEASED = [line.split() for line in (FIXTURES / "detection_names.txt").read_text().splitlines()]


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_import_paths(line):
    module = import_module(f"torchstap.detection.{line[0]}")
    assert module is getattr(ts.detection, line[0])
    assert not [name for name in line[1:] if not callable(getattr(module, name, None))]


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("release", ["7f47329", "7d95058"])
def test_pickles_open_and_work(release):
    stored = pickle.loads((FIXTURES / f"objects_{release}.pickle").read_bytes())
    drawn, found = stored["simulation"], stored["found"]
    assert isinstance(found, ts.Detections) and found.peaks[0].range_cell == 8
    again = drawn.scene.simulate(18, generator=torch.Generator().manual_seed(0)).cube
    torch.testing.assert_close(again, drawn.cube, atol=2e-4, rtol=0)  # Processors round differently.
    assert drawn.covariance(3).shape == (12, 12)
    solver = ts.JIEADM(ts.Dictionary(4, 3, 8, 6), max_iter=20)
    for detector in stored["detectors"]:
        assert detector == type(detector)(threshold_db=15)
        assert ts.detect(drawn.cube, solver, detector).statistic_db.amax((1, 2)).argmax() == 8
