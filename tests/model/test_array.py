import cmath
import json
import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import db, flawed, simulate_on
from torchstap import Array, Clutter, Dictionary, Flight, InputError, Jammer, Radar, Scene, Target, calibration_error
from torchstap.evaluation import calibration_bound
from torchstap.model.directions import unit_vectors
from torchstap.simulation import seeded_generator

TURN = torch.linalg.matrix_exp(torch.tensor([[0, 0.2, 0], [-0.2, 0, 0.3], [0, -0.3, 0]]).double())
NEARLY_LEVEL = torch.linalg.matrix_exp(torch.tensor([[0, 0, 0], [0, 0, 0.03], [0, -0.03, 0]]).double())
SHAPES = {
    "upright": Array.planar(4, 3),
    "level": Array.planar(4, 3, plane="xy"),
    "facing x": Array.planar(4, 2, plane="yz"),
    "tilted": Array(Array.planar(6, 3).positions @ TURN),
    "circle": Array.circular(12),
    "pitched circle": Array(Array.circular(9).positions @ NEARLY_LEVEL, elevation_deg=(-10, 10)),
    "ring": Array.circular(12, elevation_deg=-20),
    "sector": Array.planar(4, 3, azimuth_deg=(-60, 30), elevation_deg=(-40, -5)),
    "astern": Array.circular(8, azimuth_deg=(120, 250)),
    "gaps": Array.linear([0, 1, 4, 9, 11]),
    "tilted line": Array(Array.linear(7).positions @ TURN),
    "mast": Array.planar(1, 6, elevation_deg=(-50, 0)),
    "volume": Array(1.5 * torch.rand(10, 3, generator=seeded_generator(0))),
}


def test_an_element_answers_with_a_positive_phase_towards_the_wave():
    x, y, z = 0.3, -1.1, 0.7
    azimuth, elevation = math.radians(25), math.radians(-40)
    path = (x * math.sin(azimuth) + y * math.cos(azimuth)) * math.cos(elevation) + z * math.sin(elevation)
    assert Array([[0, 0, 0], [x, y, z]]).steering(25, -40).tolist() == pytest.approx(
        [1, cmath.exp(2j * math.pi * path)]
    )


def test_constructors():
    assert Array.linear([0, 1, 3], 0.4).positions[:, 0].tolist() == pytest.approx([0, 0.4, 1.2])
    assert Array.planar(2, 2, (1, 2)).positions.tolist() == [[-0.5, 0, -1], [0.5, 0, -1], [-0.5, 0, 1], [0.5, 0, 1]]
    circle = Array.circular(4, 2.0).positions
    assert_close(circle[:2], torch.tensor([[0, 2, 0], [2, 0, 0]]).double())
    assert torch.dist(*Array.circular(7).positions[:2]).item() == pytest.approx(0.5)
    assert Array.circular(4).neighbours().sum(1).tolist() == [2] * 4


def test_only_an_ideal_rising_line_is_uniform_and_it_is_the_default():
    line = Array.linear(5).positions
    assert Array(line + 3).uniform and Array(line.float().numpy() * 1.3).spacing == pytest.approx(0.65)
    assert not any(
        one.uniform for one in (Array(line.flip(0)), Array(line, mixing=np.eye(5)), Array(line).within(None, -5))
    )
    given, default = (
        simulate_on(array, dtype=torch.complex128, coupling_db=-20, position_error=0.02)
        for array in (Array.linear(10), None)
    )
    assert torch.equal(given.cube, default.cube)
    assert torch.equal(
        Dictionary(6, 10, array=Array.linear(10)).adjoint(given.cube), Dictionary(6, 10).adjoint(given.cube)
    )


@pytest.mark.parametrize("name", SHAPES)
def test_the_grid_answers_every_wave_in_view(name):
    array = SHAPES[name]
    anywhere = torch.nn.functional.normalize(torch.randn(2000, 3, generator=seeded_generator(1)).double(), dim=1)
    waves, dictionary = array.answer(array.view.nearest(anywhere)), Dictionary(2, array.elements, array=array)
    for looks, least in ((dictionary.looks, 0.84), (array.sky.covering(), 0.4)):
        assert (waves @ array.answer(looks).mH).abs().amax(1).square().min() > least * array.elements**2
    assert array.view.holds(array.sky.covering()).all()
    assert [len(array.sky.grid(count)) for count in (1, 2, 37, 100)] == [1, 2, 37, 100]


@pytest.mark.parametrize("name", ["tilted", "sector"])
def test_an_array_survives_json_and_pickle(name):
    array = flawed(2, SHAPES[name]).array
    for again in (Array.from_record(json.loads(json.dumps(array.record()))), pickle.loads(pickle.dumps(array))):
        assert again == array != SHAPES[name] and torch.equal(again.steering(10, -20), array.steering(10, -20))


@pytest.mark.parametrize("name", ["upright", "circle", "gaps"])
@pytest.mark.parametrize("elevations", [[-5], [-30, -20, -10, 0]])
def test_a_noisy_table_gives_the_response_between_its_rows(name, elevations):
    truth, generator = flawed(2, SHAPES[name]).array, seeded_generator(2)
    azimuth, elevation = torch.cartesian_prod(torch.arange(-60.0, 61, 3), torch.tensor(elevations).float()).T
    table = truth.steering(azimuth, elevation)
    noise = torch.randn(table.shape, dtype=table.dtype, generator=generator)
    array = Array.from_table((table + 0.01 * noise) * noise[:, :1], azimuth % 360, elevation)
    assert array.view == ((-60, 60), (elevations[0], elevations[-1])) and array.pattern.error_db < -35
    between = [torch.nn.functional.normalize(one.steering(azimuth[:-4] + 1.3, -5)) for one in (truth, array)]
    assert db((1 - torch.linalg.vecdot(*between).abs().square()).max()) < -35
    assert Array.from_record(json.loads(json.dumps(array.record()))).is_like(array)


def test_a_table_all_round_has_no_limit_and_noise_is_no_table():
    azimuth = torch.arange(0.0, 360, 4)
    assert Array.from_table(SHAPES["circle"].steering(azimuth), azimuth).view.azimuth_deg is None
    with pytest.raises(InputError, match="predict each other only"):
        Array.from_table(torch.randn(90, 6, dtype=torch.complex64, generator=seeded_generator(0)), azimuth)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Array(np.zeros((4, 2))), r"shape \(4, 2\); expected \(element, 3\)"),
        (lambda: Array([[0, 0, 0], [1, 0]]), "rows of different lengths"),
        (lambda: Array([[0, 0, 0], [math.nan, 0, 0]]), "NaN or infinite values, the first in row 1"),
        (lambda: Array(np.ones((4, 3))), "at one place"),
        (lambda: Array(np.eye(3) * 1j), "real numbers"),
        (lambda: Array.planar(2, 2, plane="zz"), "plane must be one of"),
        (lambda: Array.circular(8, elevation_deg=(10, -10)), "the high end of elevation_deg"),
        (lambda: Array.from_table(np.ones((9, 3)) * 1j, range(8)), "azimuth_deg has shape"),
        (lambda: Dictionary(4, 5, array=Array.circular(6)), "has 6 elements, and 5 are expected"),
        (lambda: Dictionary(4, 3, array=np.eye(3)), r"use Array\(positions\)"),
        (lambda: Dictionary(4, 12, array=Array.planar(4, 3, 120)), "check the unit"),
        (lambda: Radar(elements=8, array=Array.circular(6)), "has 6 elements"),
        (lambda: Radar(spacing=0.1, array=Array.circular(6)), "not both"),
        (lambda: Target(0.1, 0.2, azimuth_deg=10), "either as spatial, or"),
        (lambda: Jammer(0.1, elevation_deg=10), "either as spatial, or"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("name", ["upright", "circle", "gaps", "volume"])
def test_a_turn_of_the_scene_is_no_calibration_error(name):
    array = SHAPES[name]
    gains = simulate_on(array, dtype=torch.complex128).gain_phase
    turned = 3j * gains * torch.exp(2j * math.pi * (array.positions @ torch.tensor([0.06, -0.1, 0.08]).double()))
    assert db(calibration_error(gains, turned, array)) < -100 and db(calibration_error(gains, turned)) > -25
    assert db(calibration_error(gains, torch.ones_like(gains), array)) > -26


def test_the_bound_of_a_line_is_the_same_in_any_order():
    shuffled = Array(Array.linear(6).positions[[3, 0, 5, 1, 4, 2]])
    found, expected = (calibration_bound(Scene(Radar(5, 6, array=array)), 10) for array in (shuffled, None))
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("flight", [None, Flight(3000, 100, 6000, 0.01, crab_deg=30)])
def test_simulated_cells_have_the_stated_covariance(flight):
    scene = {
        "coupling_db": -15,
        "position_error": 0.05,
        "pulse_phase_deg": 9,
        "flight": flight,
        "clutter": Clutter(20, 31),
    }
    jammer = Jammer(jnr_db=15, azimuth_deg=140, elevation_deg=-10)
    drawn = simulate_on(Array.circular(5), 4000, pulses=3, dtype=torch.complex128, jammers=[jammer], **scene)
    cells, truth = drawn.cube.flatten(1), drawn.covariance(2000)
    assert (cells.T @ cells.conj() / len(cells) - truth).norm() < 0.06 * truth.norm()


def test_ground_and_targets_lie_where_geometry_puts_them():
    array, quiet = Array.planar(3, 2), {"gain_error": 0, "phase_error": 0, "dtype": torch.complex128}
    # One patch, at broadside and 30° down; then a target alone.
    ground = simulate_on(array, 1, clutter=Clutter(30, 1), flight=Flight(3000, 100, 6000, 10), **quiet).signal[0, 0]
    target = Target(0.1, azimuth_deg=-35, elevation_deg=12)
    echo = simulate_on(array, 1, clutter=Clutter(-300), targets=[target], **quiet).signal[0, 0]
    for found, direction in ((ground, unit_vectors(0, -30)), (echo, unit_vectors(-35, 12))):
        expected = torch.exp(2j * math.pi * (array.positions @ direction))
        assert_close(found / found[0], expected / expected[0])
