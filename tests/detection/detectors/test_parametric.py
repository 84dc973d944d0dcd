import math
from dataclasses import astuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import db, simulate
from torchstap import (
    ADM,
    AutoAMF,
    Clutter,
    Dictionary,
    Jammer,
    ParametricAMF,
    Scatterers,
    Target,
    calibration_error,
    detect,
    read_mountaintop,
)
from torchstap.detection import Windows
from torchstap.evaluation import sinr_loss
from torchstap.interference import autoregression
from torchstap.interference.autoregression import continued, run_covariance
from torchstap.interference.precision import quadratic_form
from torchstap.model import space_time_steering, steering
from torchstap.preprocessing.pulse_phases import estimate_pulse_phases

pytestmark = pytest.mark.filterwarnings("error::torchstap.DataWarning")
ALL_FLAWS = {"clutter": Clutter(45), "coupling_db": -18, "position_error": 0.03, "pulse_phase_deg": 3}


def autoregressive_covariance(pulses, elements):
    """That of x[n] = A x[n − 1] + B x[n − 2] + e[n], from its impulse response."""
    random, lead = np.random.default_rng(0), 120
    a, b = 0.15 * (random.normal(size=(2, elements, elements)) + 1j * random.normal(size=(2, elements, elements)))
    size = pulses + lead
    response = np.linalg.inv(np.eye(size * elements) - np.kron(np.eye(size, k=-1), a) - np.kron(np.eye(size, k=-2), b))
    return torch.as_tensor(response @ response.conj().T)[lead * elements :, lead * elements :]


@pytest.mark.parametrize("missing", [(), (0, 4, 5)])
@pytest.mark.parametrize("largest_whole", [0, 256])
def test_the_precision_is_the_inverse_of_a_true_autoregression(largest_whole, missing, monkeypatch):
    monkeypatch.setattr(autoregression, "LARGEST_WHOLE", largest_whole)
    covariance = autoregressive_covariance(11, 3)
    precision = continued(covariance[None, :9, :9], 11, 3).without(missing)
    live = torch.tensor([pulse not in missing for pulse in range(11)]).repeat_interleave(3)
    doppler, spatial = torch.tensor([0.1, -0.37]).double(), torch.tensor([0.2]).double()
    s = space_time_steering(doppler, spatial, 11, 3)
    expected = torch.zeros_like(s).flatten(1)
    expected[:, live] = torch.linalg.solve(covariance[live][:, live], s.flatten(1)[:, live].T).T
    assert precision.banded == (not largest_whole)
    assert_close(precision(s[None])[0].flatten(1), expected)
    if not (missing and precision.banded):
        forms = [
            quadratic_form(lags, doppler, steering(spatial, 3))[0, :, 0]
            for lags in (precision.gain_lags, precision.noise_lags)
        ]
        assert_close(forms, [torch.linalg.vecdot(s.flatten(1), expected).real, expected.norm(dim=1) ** 2])


@pytest.mark.parametrize(("pulses", "missing"), [(6, ()), (40, ()), (40, (7,))])
def test_the_covariance_of_runs_equals_a_loop(pulses, missing):
    x = simulate(4, (), pulses, 2).cube
    runs = [cell[n : n + 3].flatten() for cell in x for n in range(pulses - 2) if not set(missing) & {n, n + 1, n + 2}]
    assert_close(run_covariance(x[None], 3, missing)[0], sum(torch.outer(run, run.conj()) for run in runs) / len(runs))


@pytest.mark.parametrize("degrees", [2, 25])
def test_pulse_phases_are_found(degrees):
    drawn = simulate(20, (), 12, 8, **ALL_FLAWS | {"pulse_phase_deg": degrees})
    assert db(calibration_error(drawn.flaws.pulse_phase, estimate_pulse_phases(1e-7 * drawn.cube))) < -55


@pytest.mark.parametrize("scene", [{}, {"clutter": Clutter(-50)}, {"clutter": Clutter(-50), "jammers": [Jammer(0.1)]}])
def test_steady_pulses_are_left_alone(scene):
    assert (estimate_pulse_phases(simulate(20, (), 12, 8, **scene).cube) == 1).all()


@pytest.mark.parametrize(
    ("scene", "cells", "limit_db"),
    [({}, 1, 4.5), ({}, 10, 1), (ALL_FLAWS, 10, 2), (ALL_FLAWS, 30, 1), ({"traffic": Scatterers(0.3, 15)}, 30, 1)],
)
def test_sinr_loss(scene, cells, limit_db):
    drawn, doppler, look = simulate(cells, 4, 12, 8, **scene), *torch.tensor([[-0.3, 0.37], [0, 0]]).double()
    weights = AutoAMF().score(ADM(Dictionary(12, 8)), Windows(drawn.cube[:, :1], drawn.cube), doppler, look[:1]).weights
    assert -db(sinr_loss(weights[:, :, 0], drawn.steering(doppler, look), drawn.covariance()).mean()) < limit_db


@pytest.mark.parametrize(
    "scene",
    [
        ALL_FLAWS,
        {"clutter": Clutter(50, slope=2.3, crab_deg=30)},
        {"clutter": Clutter(35, texture_shape=0.4), "jammers": [Jammer(0.2, 40)]},
        {"discretes": Scatterers(0.1, 45)},
    ],
)
def test_the_requested_pfa_and_the_false_alarms_to_expect(scene):
    found = detect(simulate(200, (), 12, 8, dtype=torch.complex64, **scene).cube, detector=AutoAMF(pfa=1e-3))
    assert 0.6e-3 < (found.statistic_db > found.threshold_db).float().mean() < 1.6e-3
    assert len(found.peaks) == pytest.approx(found.expected_false_alarms, rel=0.45)


@pytest.mark.parametrize(
    ("pulses", "elements", "cells"),
    [(4, 2, 60), (4, 64, 60), (512, 2, 20), pytest.param(64, 16, 8, marks=pytest.mark.slow), (10, 10, 400)],
)
def test_any_size(pulses, elements, cells):
    scene = {"clutter": Clutter(20, slope=0.3), "targets": [Target(0.45, -0.1, 30, 3)], "dtype": torch.complex64}
    detector = AutoAMF(300) if cells > 300 else AutoAMF()
    peak = detect(simulate(cells, (), pulses, elements, **scene).cube, detector=detector).peaks[0]
    assert astuple(peak)[:3] == pytest.approx((3, 0.45, -0.1), abs=0.1 / min(pulses, elements))


def test_doppler_and_angle_are_near_the_cramer_rao_bound():
    random, errors = np.random.default_rng(0), []
    for seed in range(6):
        places = [(random.choice([-1, 1]) * random.uniform(0.3, 0.45), random.uniform(-0.08, 0.08)) for _ in range(6)]
        targets = [Target(*place, 0.4, 20 * index + 5) for index, place in enumerate(places)]  # 20 dB at the output.
        peaks = {
            p.range_cell: p
            for p in detect(simulate(120, (), 10, 10, seed, targets=targets).cube, None, AutoAMF()).peaks
        }
        errors += [(peaks[t.range_cell].doppler - t.doppler, peaks[t.range_cell].spatial - t.spatial) for t in targets]
    bound = math.sqrt(6 / (100 * (2 * math.pi) ** 2 * 99))
    assert (np.sqrt(np.square(errors).mean(0)) < 2 * bound).all()


def test_the_array_is_calibrated_where_clutter_tells_and_left_alone_where_not():
    drawn = simulate(60, (), 10, 10, gain_error=0.2, phase_error=0.2)
    found = detect(drawn.cube, detector=AutoAMF())
    assert db(calibration_error(drawn.gain_phase, found.gain_phase)) < -35 and "elements corrected" in found.model
    assert (detect(drawn.cube, detector=ParametricAMF()).gain_phase == 1).all()
    noise = simulate(60, (), 10, 10, clutter=Clutter(-60)).cube
    assert (detect(noise, detector=AutoAMF()).gain_phase - 1).abs().max() < 0.15


@pytest.mark.parametrize(("error", "margin_db"), [(0, 14), (0.2, 13)])
def test_mountaintop(mountaintop, error, margin_db):
    errors = simulate(1, (), 16, 14, dtype=torch.complex64, gain_error=error, phase_error=error).gain_phase
    with (
        pytest.warns(UserWarning, match="range is oversampled"),
        pytest.warns(UserWarning, match="narrow interference.*high ground"),
        pytest.warns(UserWarning, match="gains differ by 2 dB"),
    ):
        found = detect(read_mountaintop(mountaintop).samples * errors, detector=AutoAMF(spatial=0.117))
    assert "spikes" not in {finding.kind for finding in found.findings}
    by_cell, distance = found.statistic_db.amax((1, 2)), (torch.arange(304) - 146).abs()
    assert astuple(found.peaks[0])[:3] == pytest.approx((146, 0.25, 0.117), abs=0.015)
    assert by_cell[146] - by_cell[distance > 3].max() > margin_db
