import math
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import db, simulate
from torchstap import Clutter, Flight, InputError, Jammer, Radar, Scatterers, Scene, Target
from torchstap.model import space_time_steering

RADAR, FORWARD = Radar(6, 5), Flight(6000, 100, 6600, 75, 90)
AHEAD = 2 * 100 / (299_792_458 / 1.24e9 * 1984)


@pytest.mark.parametrize("crab", [0, 20, 90, -135])
@pytest.mark.parametrize("cell", [0, 57])
def test_the_ridge_is_an_ellipse(crab, cell):
    doppler, spatial, _ = Clutter().ring(RADAR, replace(FORWARD, crab_deg=crab), cell)
    u, v, angle = doppler / AHEAD, spatial / 0.5, math.radians(crab)
    radius_squared = 1 - (6000 / (6600 + 75 * cell)) ** 2
    assert_close(u**2 - 2 * u * v * math.cos(angle) + v**2, torch.full_like(u, radius_squared * math.sin(angle) ** 2))
    assert v.max().item() ** 2 == pytest.approx(radius_squared)


def test_a_climb_moves_the_ground_below_away():
    doppler, _, _ = Clutter().ring(RADAR, Flight(6000, 100, 6000, 75, climb_deg=10))
    assert doppler.tolist() == pytest.approx([-AHEAD * math.sin(math.radians(10))] * 361)


@pytest.mark.parametrize("crab", [0, 90])
def test_zero_height_is_the_flat_scene(crab):
    clutter = Clutter(motion=1, transmit_elements=4, texture_shape=1)
    rest = {"position_error": 0.02, "coupling_db": -20, "discretes": Scatterers(0.3, 40), "jammers": [Jammer(0.2)]}
    flat = simulate(150, 2, clutter=replace(clutter, crab_deg=crab), **rest)
    low = simulate(150, 2, clutter=clutter, flight=Flight(0, 100, 500, 75, crab), **rest)
    assert_close((low.cube, low.covariance(140)), (flat.cube, flat.covariance(140)))


def test_the_covariance_equals_a_sum_over_the_ground():
    clutter = Clutter(
        20, 5, transmit_rows=2, transmit_depression_deg=30, element_exponent=2, backlobe_db=-10, spreading=3
    )

    def ground(slant):
        down, total = math.asin(6000 / slant), 0
        for azimuth, side in zip(
            np.radians([-90, -45, 0, 45, 90, 270, 225, 180, 135, 90]), [1] * 5 + [0.1] * 5, strict=True
        ):
            x, y = math.cos(down) * math.sin(azimuth), math.cos(down) * math.cos(azimuth)
            s = space_time_steering(AHEAD * y, x / 2, 6, 5).flatten()
            total = total + side * y**2 * math.cos(math.pi / 2 * (0.5 - math.sin(down))) ** 2 / slant**3 * s.outer(
                s.conj()
            )
        return total

    expected = 100 * (ground(9600) + ground(9600 + 299_792_458 / 2 / 1984)) / ground(6600)[0, 0] + torch.eye(30)
    assert_close(Scene(RADAR, clutter, flight=replace(FORWARD, ambiguities=1)).covariance(range_cell=40), expected)


def test_every_cell_is_white_under_its_own_covariance():
    along = {"receiver_gain_db": [(0, -20), (9, 10)], "noise_floor_db": [(2, 15), (6, 0)], "coupling_db": -15}
    clutter, flight = (
        Clutter(40, 61, strength_db=[(4, 0), (5, -20)], spreading=3),
        Flight(6000, 100, 5500, 400, 60, 5, 1),
    )
    drawn = simulate(10, 200, clutter=clutter, flight=flight, **along)
    for cell in range(10):
        white = torch.linalg.solve(torch.linalg.cholesky(drawn.covariance(cell)), drawn.cube[:, cell].flatten(1))
        assert white.abs().square().mean().item() == pytest.approx(1, abs=0.05)
    one = drawn.map(lambda part: part[0])
    assert_close(one.covariance(slice(3, 6))[2], drawn.covariance(5)[0])


def test_levels_along_range():
    scene = Scene(
        RADAR, Clutter(20, spreading=3), flight=Flight(6000, 100, 5000, 1000), noise_floor_db=[(0, 10), (2, 0)]
    )
    power = scene.covariance(range_cell=torch.tensor([0, 1, 7]))[:, 0, 0].real
    assert power.tolist() == pytest.approx([10, 100 + 10**0.5, 100 / 8 + 1])
    loud = simulate(5, clutter=Clutter(-300), targets=[Target(0.1, 0, 60, 2)], receiver_gain_db=[(0, 0), (4, 20)])
    assert db(loud.cube[2].abs().square().mean()) == pytest.approx(
        70 + db(loud.gain_phase.abs().square().mean()), abs=0.1
    )


def test_a_scene_with_a_flight_is_stored_whole():
    scene = Scene(clutter=Clutter(strength_db=[[1, 2]]), flight=FORWARD, receiver_gain_db=[[0, 1], [5, 2]])
    assert Scene.from_dict(asdict(scene)) == scene


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"clutter": {"spreading": 3}}, "spreading needs a flight"),
        ({"clutter": {"crab_deg": 3}, "flight": asdict(FORWARD)}, "crab_deg is set by the flight"),
        ({"radar": {"height": 500}, "flight": asdict(FORWARD)}, "the radar's height is 500 and the flight's is 6000"),
        ({"flight": {"height": 6000}}, "takes the keys height, speed"),
        ({"flight": asdict(FORWARD) | {"height": -1}}, "height must be"),
        ({"receiver_gain_db": [0, 30]}, "pairs"),
        ({"noise_floor_db": [[5, 0], [5, 3]]}, "must rise"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=message):
        Scene.from_dict(values)
