"""A batch of different scenes, against `Scene` for each of them."""

import math
from operator import itemgetter

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchstap as ts
from torchstap.simulation import seeded_generator
from torchstap.simulation.draws import Draws
from torchstap.training import SceneRanges
from torchstap.training.data.scenes import draw_scenes

RATES = dict.fromkeys(("feature_rate", "flaw_rate", "stray_rate", "patchy_rate"), 0.4)
RADARS = {
    "line": ts.Radar(5, 4),
    "wide line, X band": ts.Radar(7, 3, carrier=9e9, prf=900, spacing=0.03, doppler_sign=-1),
    "circle": ts.Radar(4, array=ts.Array.circular(5)),
}


def drawn(radar, count, snapshots=3, **ranges):
    return draw_scenes(SceneRanges(**ranges), radar, snapshots, count, np.random.default_rng(0))[0]


def as_scene(one, ring=-1):
    """The `Scene` of one row. On a flight, its cell 0 is the nearest ring and its cell 1 the given one."""
    ground, radar = one.ground, one.radar
    spread = math.sqrt(-ground.correlation[1].log() / 2) / math.pi
    clutter = {
        "cnr_db": 10 * math.log10(ground.cnr),
        "patches": int(ground.patches),
        "motion": spread * radar.wavelength * radar.prf / 2,
        "transmit_elements": int(ground.transmit_elements),
        "transmit_spatial": float(ground.transmit_spatial),
    }
    jammers = [
        ts.Jammer(jnr_db=20 * math.log10(amplitude), **place(look))
        for amplitude, look in zip(*one.jammers, strict=True)
        if amplitude
    ]
    crab_deg = math.degrees(ground.crab)
    if not ground.depression.any():
        slope = float(ground.ahead) / radar.endfire_spatial
        return ts.Scene(radar, ts.Clutter(**clutter, slope=slope, crab_deg=crab_deg), jammers=jammers)
    nearest, other = (5000 / math.sin(ground.depression[index]) for index in (-2, ring))
    speed = abs(float(ground.ahead)) * radar.wavelength * radar.prf / 2
    backlobe_db = 10 * math.log10(ground.backlobe) if ground.backlobe else None
    flight = ts.Flight(5000, speed, nearest, other - nearest, crab_deg)
    return ts.Scene(radar, ts.Clutter(**clutter, backlobe_db=backlobe_db), jammers=jammers, flight=flight)


def place(look):
    return {"azimuth_deg": math.degrees(math.atan2(*look[:2]))} if look.ndim else {"spatial": float(look)}


@pytest.mark.parametrize("flight_rate", [0, 0.5])
@pytest.mark.parametrize("name", RADARS)
def test_the_truth_is_that_of_each_scene(name, flight_rate):
    radar = RADARS[name]
    scenes = drawn(radar, 16, flight_rate=flight_rate, stress_rate=0.2, **RATES)
    doppler, look = torch.tensor([-0.3, 0.1]).double(), radar.antenna.sky.at(torch.tensor([0.2]).double())
    for row, (covariance, steering) in enumerate(zip(scenes.covariance(), scenes.steering(doppler, look), strict=True)):
        one = scenes.map(itemgetter(row))
        expected = as_scene(one).covariance(one.gain_phase, one.ground.levels[1], one.flaws, 1)
        assert_close(covariance, expected, rtol=1e-7, atol=1e-9 * float(expected.abs().max()))
        assert_close(steering, one.gain_phase * one.flaws.steering(radar, doppler, look))


@pytest.mark.parametrize("flight_rate", [0, 0.7])
@pytest.mark.parametrize("name", RADARS)
def test_each_cell_is_drawn_from_its_own_covariance(name, flight_rate):
    """Whitened by it, the cells are white: in the clutter's directions and in those of the noise alone."""
    repeats, scenes = 300, drawn(RADARS[name], 4, 2, cnr_db=(30, 60), flight_rate=flight_rate, **RATES)
    scenes.points.amplitude.zero_()
    for row in range(4):
        one = scenes.map(itemgetter(row))
        x, _ = scenes.map(itemgetter([row] * repeats)).simulate(Draws(seeded_generator(row), torch.complex64))
        cell = row % 2
        covariance = as_scene(one, cell).covariance(one.gain_phase, one.ground.levels[cell], one.flaws, 1)
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance), x[:, cell].flatten(1).T.cdouble(), upper=False
        )
        spread = math.sqrt(len(white) / repeats)  # The limits are those of Marchenko and Pastur.
        values = torch.linalg.eigvalsh(white @ white.mH / repeats)
        assert 0.85 * (1 - spread) ** 2 < values[0] and values[-1] < 1.15 * (1 + spread) ** 2
        assert values.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", RADARS)
def test_points_lie_where_they_are_said_to(name):
    radar = RADARS[name]
    scenes = drawn(radar, 5, cnr_db=(-200, -200), target_rate=0.7, flaw_rate=0.6)
    x, signal = scenes.simulate(Draws(seeded_generator(0), torch.complex128))
    amplitude, doppler, looks = (part[:, :, 0] for part in scenes.points)
    assert amplitude.any() and scenes.flaws.pulse_phase is not None
    assert_close(signal, amplitude[..., None, None] * scenes.flaws.steering(radar, doppler, looks))
    assert (x - scenes.gain_phase[:, None, None] * signal).abs().square().mean() == pytest.approx(1, abs=0.2)


def test_discretes_lie_on_the_ridge():
    scenes = drawn(ts.Radar(), 50, stress_rate=1)
    amplitude, doppler, spatial = (part[:, :, 1] for part in scenes.points)
    assert_close(doppler, scenes.ground.ahead[:, None] * spatial / 0.5)
    assert (amplitude != 0).double().mean() == pytest.approx(0.25, abs=0.1) and not scenes.points.amplitude[
        ..., 0
    ].any()


def test_neither_simulator_multiplies_in_tf32(request):
    """Its rounding would lie above the noise from a CNR of about 60 dB."""

    class Products(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "matmul" in function.__name__ and args[0].dtype == torch.complex64:
                seen.append(torch.get_float32_matmul_precision())
            return function(*args, **kwargs or {})

    scenes = drawn(RADARS["line"], 8, **RATES)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    for simulate in (
        lambda: scenes.simulate(Draws(seeded_generator(0), torch.complex64)),
        lambda: ts.Scene(coupling_db=-20, traffic=ts.Scatterers(0.5)).simulate(3, generator=seeded_generator(0)),
    ):
        seen = []
        with Products():
            simulate()
        assert set(seen) == {"highest"}
