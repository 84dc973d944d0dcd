"""Post-Doppler STAP and DPCA, and the measures of any linear filter."""

from dataclasses import astuple

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import db, simulate
from torchstap import ADM, DPCA, Clutter, Dictionary, PostDopplerAMF, Radar, SampleMatrixAMF, Scene, Target, detect
from torchstap.detection import (
    Windows,
    adapted_pattern,
    adaptive_weights,
    estimated_sinr_loss,
    minimum_detectable_doppler,
)
from torchstap.detection.detectors.reduced import chebyshev_taper
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import frequency_grid, space_time_steering

BORESIGHT = torch.zeros(1).double()


def weights_for(detector, covariance, pulses, doppler, taper=None):
    """From training cells whose sample covariance is exactly `covariance`."""
    cells = (torch.linalg.cholesky(covariance).T * len(covariance) ** 0.5).view(1, len(covariance), pulses, -1)
    scores = detector.score(ADM(Dictionary(*cells.shape[2:])), Windows(cells[:, :1], cells, taper), doppler, BORESIGHT)
    return scores.weights[0, :, 0]


@pytest.mark.parametrize("options", [{"staggered": True}, {"staggered": False, "taper_db": 30}])
def test_with_every_bin_post_doppler_is_the_full_filter(options):
    cube, solver = simulate(50, 2).cube, ADM(Dictionary(6, 5))
    arguments = (solver, Windows(cube[:, :3], cube[:, 3:]), frequency_grid(7), torch.tensor([0.1, -0.3]).double())
    found, full = (
        PostDopplerAMF(bins=6, loading=2, **options).score(*arguments),
        SampleMatrixAMF(loading=2).score(*arguments),
    )
    assert_close((found.statistic_db, found.weights), (full.statistic_db, full.weights))


@pytest.mark.parametrize(
    ("detector", "loss_db", "share"),
    [
        (SampleMatrixAMF(324, loading=0), 0.1, 0.95),
        (PostDopplerAMF(bins=2, loading=0, taper_db=None), 0.9, 0.89),
        (PostDopplerAMF(bins=2, loading=0, staggered=False, taper_db=None), 1.6, 0.91),
    ],
)
def test_wards_radar(detector, loss_db, share):
    """18 × 18, slope 1 and CNR 47 dB. The values are from a port of public scripts for Lincoln Laboratory's TR-1015.

    Those of post-Doppler STAP are met with a 30 dB Chebyshev taper across the array.
    """
    covariance = Scene(Radar(18, 18), Clutter(47, slope=1, transmit_elements=18)).covariance()
    doppler = torch.cat([frequency_grid(120), torch.tensor([100 / 300])])
    taper = chebyshev_taper(18, 30) + 0j if isinstance(detector, PostDopplerAMF) else None
    weights = weights_for(detector, covariance, 18, doppler, taper)
    kept = output_sinr(weights, space_time_steering(doppler, 0.0, 18, 18), covariance) / 324
    assert -db(kept[-1]) == pytest.approx(loss_db, abs=0.15)
    assert (kept[:-1] > 10**-0.5).float().mean().item() == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize(("slope", "given"), [(1, None), (1, 1), (-2, None), (0, None)])
def test_fixed_dpca_cancels_a_whole_slope_exactly(slope, given):
    covariance = Scene(Radar(8, 7), Clutter(60, slope=slope)).covariance()
    w = weights_for(DPCA(adaptive=False, slope=given), covariance, 8, torch.tensor([0.3]).double()).flatten()
    assert (w.conj() @ covariance @ w).real.item() == pytest.approx(w.norm().item() ** 2, rel=1e-6)
    assert (w.conj() @ space_time_steering(0.3, 0.0, 8, 7).flatten()).abs() ** 2 / w.norm() ** 2 > 25


def test_only_the_adaptive_dpca_survives_array_errors():
    drawn, doppler = simulate(1, (), 10, 10), torch.tensor([0.3]).double()
    steering, covariance = drawn.steering(doppler, BORESIGHT), drawn.covariance()
    fixed, adaptive = (
        db(output_sinr(weights_for(DPCA(adaptive=form), covariance, 10, doppler), steering, covariance) / 100)
        for form in (False, True)
    )
    assert adaptive > -1.5 and fixed < -8


@pytest.mark.parametrize("detector", [PostDopplerAMF(), DPCA()])
def test_a_full_size_cpi(detector):
    cube = simulate(120, (), 128, 22, dtype=torch.complex64, targets=[Target(0.3, 0, -8, 9)]).cube
    found = detect(cube, ADM(Dictionary(128, 22, 128)), detector)
    assert astuple(found.peaks[0])[:2] == pytest.approx((9, 0.3), abs=1e-3)


def test_the_pattern_equals_a_sum():
    drawn = simulate(1)
    pattern = adapted_pattern(drawn.cube[0], drawn.gain_phase, 30, 25)
    s = drawn.gain_phase * space_time_steering(frequency_grid(30)[:, None], frequency_grid(25), 6, 5)
    expected = (drawn.cube[0].conj() * s).sum((2, 3)).abs() ** 2
    assert_close(pattern, expected / expected.max())


def test_the_estimated_loss_is_the_true_one():
    drawn, doppler = simulate(2000, noise_power=4.0), frequency_grid(20)
    steering, covariance = drawn.steering(doppler, BORESIGHT), drawn.covariance()
    weights = adaptive_weights(covariance, drawn.gain_phase, doppler, BORESIGHT)[:, 0]
    expected = 4 * optimum_sinr(steering, covariance) / steering.abs().square().sum((1, 2))
    assert_close(estimated_sinr_loss(weights, steering, drawn.cube, 4.0), expected, rtol=0.1, atol=0)


@pytest.mark.parametrize("centre", [0, 0.48])
def test_the_minimum_detectable_doppler_of_a_known_notch(centre):
    doppler = frequency_grid(50)
    loss_db = (100 * ((doppler - centre + 0.5) % 1 - 0.5).abs() - 12).clamp_max(0)
    assert minimum_detectable_doppler(doppler, loss_db) == pytest.approx(0.07)
    assert (minimum_detectable_doppler(doppler, loss_db / 9), minimum_detectable_doppler(doppler, loss_db - 9)) == (
        0,
        0.5,
    )
