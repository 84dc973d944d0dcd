import math
from dataclasses import asdict

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import simulate
from torchstap import Clutter, InputError, Jammer, Radar, Scatterers, Scene, Target
from torchstap.model import space_time_steering, steering
from torchstap.simulation import seeded_generator

QUIET = Clutter(cnr_db=-300)


def rank(scene):
    return int((torch.linalg.eigvalsh(scene.covariance()) > 2).sum())


@pytest.mark.parametrize(("slope", "expected"), [(1, 35), (2, 52), (3, 69)])
def test_brennans_rule(slope, expected):
    assert rank(Scene(Radar(18, 18), Clutter(cnr_db=50, slope=slope))) == expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clutter": Clutter(10, motion=8, crab_deg=30, transmit_elements=3)},
        {"clutter": QUIET, "jammers": [Jammer(0.2, 5)]},
    ],
)
def test_samples_have_the_true_covariance(options, device):
    scene = Scene(Radar(4, 3), noise_power=2.0, **options)
    drawn = scene.simulate(8000, generator=seeded_generator(0, device=device), dtype=torch.complex128)
    white = torch.linalg.solve(torch.linalg.cholesky(drawn.covariance()), drawn.cube.flatten(1).T)
    assert (white @ white.mH / 8000 - torch.eye(12, device=device)).abs().max() < 0.05


def test_cnr_is_the_total_per_element_and_pulse():
    assert_close(Scene().covariance().diagonal().real, torch.full((100,), 1001.0).double())


def test_seeds_and_batches():
    first, again, other = (simulate(batch=(2, 3), seed=seed) for seed in (1, 1, 2))
    assert first.cube.shape == (2, 3, 3, 6, 5) and first.gain_phase.shape == (2, 3, 5)
    assert torch.equal(first.cube, again.cube) and not torch.equal(first.cube, other.cube)


def test_errors_fill_their_limits():
    errors = simulate(1, 400, gain_error=0.1, phase_error=0.2).gain_phase
    assert (errors.abs() - 1).abs().max().item() == pytest.approx(0.1, abs=1e-3)
    assert errors.angle().abs().max().item() == pytest.approx(0.2 * math.pi, abs=3e-3)


@pytest.mark.parametrize(("fluctuating", "spread"), [(False, 0), (True, 1)])
def test_targets(fluctuating, spread):
    signal = simulate(2, 2000, clutter=QUIET, targets=[Target(0.2, -0.1, 10, 1, fluctuating)]).signal
    power = (signal[:, 1] * space_time_steering(0.2, -0.1, 6, 5).conj()).mean((1, 2)).abs() ** 2
    assert power.mean().item() == pytest.approx(10, rel=0.08)
    assert (power.std() / power.mean()).item() == pytest.approx(spread, abs=0.08)
    assert signal[:, 0].abs().max() < 1e-9


def test_motion_decorrelates_as_a_gaussian_spectrum():
    radar = Radar(4, 1)
    covariance = Clutter(0, patches=1, motion=10).covariance(radar)
    assert covariance[3, 0].real.item() == pytest.approx(
        math.exp(-8 * (math.pi * 10 * 3 / radar.prf / radar.wavelength) ** 2)
    )


def test_crab_bends_the_ridge_into_an_ellipse():
    for crab in (25, 90):
        doppler, spatial, _ = Clutter(crab_deg=crab).ring(Radar())
        u, v, angle = doppler / Radar().ahead_doppler, spatial / 0.5, math.radians(crab)
        assert_close(u**2 - 2 * u * v * math.cos(angle) + v**2, torch.full_like(u, math.sin(angle) ** 2))


def test_transmit_pattern_has_a_uniform_arrays_sidelobes():
    _, spatial, power = Clutter(patches=3601, transmit_elements=32).ring(Radar())
    assert 10 * math.log10(power[spatial.abs() > 1 / 32].max() / power.max()) == pytest.approx(-13.25, abs=0.1)


def test_each_jammer_adds_a_rank_of_n():
    assert rank(Scene(Radar(6, 5), QUIET, jammers=[Jammer(0.1), Jammer(-0.3)])) == 12


def test_range_varying_power():
    power = simulate(5, 600, clutter=Clutter(range_slope_db=20)).signal.abs().square().mean((0, 2, 3))
    assert_close(10 * power.log10(), torch.tensor([40.0, 35, 30, 25, 20]).double(), atol=0.3, rtol=0)


def test_texture_has_the_k_distributions_moments():
    power = simulate(20_000, pulses=1, elements=1, clutter=Clutter(0, 3, texture_shape=2)).signal.abs().square()
    assert power.mean().item() == pytest.approx(1, rel=0.05)
    assert power.square().mean().item() == pytest.approx(2 * (1 + 1 / 2), rel=0.12)


def test_discretes_lie_on_the_ridge_and_traffic_at_boresight():
    def returns(**options):
        signal = simulate(1000, clutter=Clutter(-300, slope=0.7), **options).signal
        present = signal[signal[:, 0, 0].abs() > 1e-6]
        assert len(present) == pytest.approx(200, abs=40)
        assert_close(present.abs(), torch.full_like(present.real, 10))
        return (present[:, 1, 0] / present[:, 0, 0]).angle(), (present[:, 0, 1] / present[:, 0, 0]).angle()

    doppler, spatial = returns(discretes=Scatterers(0.2, 20))
    assert_close(doppler, 0.7 * spatial)
    doppler, spatial = returns(traffic=Scatterers(0.2, 20))
    assert spatial.abs().max() < 1e-9 and doppler.std().item() == pytest.approx(math.pi / 3**0.5, rel=0.1)


def test_steering_sign():
    assert_close(steering(0.25, 2), torch.tensor([1, 1j], dtype=torch.complex128))


def test_round_trip_and_errors():
    scene = Scene(targets=(Target(0.1, range_cell=7),), jammers=(Jammer(0.2),))
    assert Scene.from_dict(asdict(scene)) == scene
    with pytest.raises(InputError, match="range cell 7, but there are only 3"):
        scene.simulate(3, generator=seeded_generator(0))
    with pytest.raises(InputError, match="a Target takes the keys"):
        Scene.from_dict({"targets": [{"dopler": 0.1}]})


FLAWS = [{"coupling_db": -10}, {"position_error": 0.1}, {"pulse_phase_deg": 20}]


@pytest.mark.parametrize("flaws", [*FLAWS, FLAWS[0] | FLAWS[1] | FLAWS[2]])
def test_a_flawed_radar_has_its_true_covariance(flaws):
    drawn = simulate(6000, 2, 3, 4, jammers=[Jammer(0.3)], **flaws)
    x, true = drawn.cube.flatten(2), drawn.covariance()
    sample = x.mT @ x.conj() / 6000
    assert (
        ((sample - true).norm() / true.norm())
        < 0.04
        < (sample - drawn.scene.covariance(drawn.gain_phase)).norm() / true.norm() / 3
    )


def test_the_flaws_are_what_they_say():
    target = Target(0.2, 0.3, 100)
    drawn = simulate(1, 2000, 6, 5, targets=[target], position_error=0.02, coupling_db=-20, pulse_phase_deg=2)
    displacement, coupling, pulse_phase = drawn.flaws
    assert (displacement.std() / 2, pulse_phase.angle().rad2deg().std()) == pytest.approx((0.02, 2), rel=0.03)
    assert coupling[0, 2].abs().tolist() == pytest.approx([0, 0.1, 1, 0.1, 0])
    field = torch.exp(2j * torch.pi * 0.3 * (torch.arange(5) + displacement[0]))
    expected = torch.outer(pulse_phase[0] * torch.exp(0.4j * torch.pi * torch.arange(6)), coupling[0] @ field)
    assert (drawn.signal[0, 0] / expected).std() < 1e-3 * 1e5
