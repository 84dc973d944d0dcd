"""`detect` with a solver that finds the radar's flaws."""

import pandas as pd
import pytest
import torch

import torchstap as ts
from tests.helpers import simulate
from torchstap.detection import Places, Windows
from torchstap.interference.holding import held_for
from torchstap.interference.metrics import sinr_loss
from torchstap.model import remove_ramp

FLAWS = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2, "clutter": ts.Clutter(40)}


def test_the_flaws_are_fitted_once_and_a_weak_target_is_found(monkeypatch):
    drawn = simulate(48, (), 8, 7, 70, torch.complex64, targets=[ts.Target(-0.3, 0, 3, 20)], **FLAWS)
    dictionary, detector, recover, free = ts.Dictionary(8, 7), ts.AMF(6, pfa=1e-6), ts.UnrolledSBL.recover, []
    monkeypatch.setattr(ts.UnrolledSBL, "recover", lambda self, *x: free.append(not self.held) or recover(self, *x))
    found = ts.detect(drawn.cube, ts.UnrolledSBL.pretrained(dictionary), detector)
    assert [row.range_cell for row in found.peaks] == [20] and not found.findings
    assert free[0] and len(free) > 2 and not any(free[1:])
    assert (found.flaws.coupling.abs() - drawn.flaws.coupling.abs()).abs().max() < 0.04
    assert remove_ramp(found.pulse_phase / drawn.flaws.pulse_phase).angle().abs().max() < 0.01
    with pytest.warns(ts.DataWarning, match="solver=unrolled_sbl"):
        plain = ts.detect(drawn.cube, ts.SBL(dictionary), detector)
    assert plain.flaws is None and 20 not in [row.range_cell for row in plain.peaks]


def test_a_damaged_cube():
    cube = simulate(40, (), 8, 7, 71, torch.complex64, targets=[ts.Target(-0.3, 0, 8, 20)], **FLAWS).cube
    cube[5] = cube[:, 7] = cube[..., 6] = 0
    with pytest.warns(ts.DataWarning):
        found = ts.detect(cube, ts.UnrolledSBL.pretrained(ts.Dictionary(8, 7)), ts.AMF(4, pfa=1e-6))
    assert found.peaks[0].range_cell == 20 and found.gain_phase[6] == 0 and found.pulse_phase[7] == 0


@pytest.mark.parametrize("held", [False, True])
def test_the_profiles_move_along_a_flight_through_the_flaws(held):
    radar, flight = ts.Radar(8, 7), ts.Flight(6000, 100, 7000, 100, crab_deg=90)
    drawn = simulate(32, (), 8, 7, 72, torch.complex64, flight=flight, **FLAWS)
    solver = ts.UnrolledSBL.pretrained(ts.Dictionary(8, 7))
    solver = held_for(solver, drawn.cube) if held else solver
    tested, training = torch.tensor([0]), torch.tensor([[6, 7, 8, 9]])
    windows = Windows(drawn.cube[tested, None], drawn.cube[training], places=Places(tested, training))
    doppler, look = torch.tensor([-0.45, -0.1, 0.0, 0.1, 0.45]).double(), torch.zeros(1).double()
    truth = drawn.steering(doppler, look), drawn.covariance(0, torch.complex128)
    stayed, moved = (
        10 * sinr_loss(detector.score(solver, windows, doppler, look).weights[0, :, 0], *truth).log10().mean()
        for detector in (ts.AMF(4), ts.AMF(4, flight=flight, radar=radar))
    )
    assert moved > max(-5, stayed + 3)


@pytest.mark.slow
def test_mountaintop(cli, mountaintop):
    run = cli("detect", "data=mountaintop", f"data.path={mountaintop}", "solver=unrolled_sbl", "detector.pfa=1e-3")
    first, second = pd.read_csv(run.folder / "detections.csv").head(2).itertuples()
    assert first.range_cell == 146 and first.statistic_db > second.statistic_db + 13
