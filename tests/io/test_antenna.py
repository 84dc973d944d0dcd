import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import FIXTURES, flawed
from torchstap import Array, Cube, InputError, Radar, Scene, read_cube
from torchstap.io import read_positions, read_steering_table, write_cube

POSITIONS = np.array([[0, 0, 0], [0.5, 0, 0.25], [1, 0, -0.5], [2, 0, 0]])
TRUTH = flawed(2, Array(POSITIONS)).array
AZIMUTH, ELEVATION = np.arange(-60.0, 61, 5), np.array([-20.0, -10, 0])


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        (b"The X band array\nx,y,z\n0,0,0\n0.1,0,0.05\n0.2,0,-0.1\n0.4,0,0\n", "metres"),
        (
            b"\xef\xbb\xbfPlan\r\nChannel;Z mm;X [mm];n\r\n2;50;100;a\r\n1;0;0;b\r\n3;-100;200;c\r\n4;0;400,0;d\r\n",
            None,
        ),
        ("x/λ\tz/λ\n0\t0\n0.5\t0.25\n1\t−0.5\n2\t0\n".encode(), None),
        (b"pos_x_cm pos_z_cm\n0 0\n10 5\n20 -10\n40 0\n", "centimetres"),
        (b"# from savetxt\n0 0 0\n5e-1 0 .25\n1 0 -.5\n2 0 0\n", "wavelengths"),
        (b"0;0;0\n0,5;0;0,25\n1;0;-0,5\n2;0;0\n", "wavelengths"),
    ],
)
def test_positions_from_text(tmp_path, content, unit):
    (tmp_path / "a.csv").write_bytes(content)
    np.testing.assert_allclose(read_positions(tmp_path / "a.csv", unit, 0.2), POSITIONS)


def test_positions_from_array_files(tmp_path):
    np.save(tmp_path / "a.npy", POSITIONS / 5)
    scipy.io.savemat(tmp_path / "a.mat", {"pos": POSITIONS.T / 5, "fc": 1.5e9})
    np.savez(tmp_path / "line.npz", along=POSITIONS[:, 0], other=np.ones(7))
    for name in ("a.npy", "a.mat"):
        np.testing.assert_allclose(read_positions(tmp_path / name, "meters", 0.2), POSITIONS)
    np.testing.assert_allclose(
        read_positions(tmp_path / "line.npz", "wavelengths", variable="along"), POSITIONS * [1, 0, 0]
    )
    with pytest.raises(InputError, match=r"name the positions with array\.variable"):
        read_positions(tmp_path / "line.npz", "wavelengths")


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        ("x,y,z\n0,0,0\n1,0,0\n", None, "does not state its unit"),
        ("x_m,y_m\n0,0\n1,0\n", "wavelengths", "is in metres, and the unit was given as wavelengths"),
        ("x_m,y_m\n0,0\n1,0\n", None, r"add radar\.carrier"),
        ("x_m,y_mm\n0,0\n1,0\n", None, "in one unit"),
        ("x (ft),y (ft)\n0,0\n1,0\n", "metres", "in one unit"),
        ("x,height\n0,0\n1,2\n", "wavelengths", "1 numbers under other headers"),
        ("0,0\n1,0\n2,0\n3,1\n", "wavelengths", "does not show which values are x, y and z"),
        ("0,0\n1,0\n2,1\n", "wavelengths", "does not show which values are x, y and z"),
        ("element,x\n0,0\n0,1\n", "wavelengths", "list each element once"),
        ("x,y,z\n0,0,0\n1,,0\n", "wavelengths", "line 3 .* no finite number"),
        ("x,y,z\n0,0,\n1,0,\n", "wavelengths", "line 1 .* has no values under z"),
        ("x,y,z\n0,0\n1,0\n", "wavelengths", "line 1 .* has no values under z"),
        ("x,y,z\ncm,cm,cm\n0,,0\n50,,25", None, "line 1 .* has no values under y"),
        ("x (µm),y (µm),z (µm)\n0,0,0\n500,0,0\n", None, "in one unit"),
        ("", "wavelengths", "needs the columns x, y and z"),
    ],
)
def test_positions_that_leave_doubt_are_refused(tmp_path, content, unit, message):
    (tmp_path / "a.csv").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_positions(tmp_path / "a.csv", unit)


def assert_answers_like_the_truth(array, elevation):
    found, expected = (
        torch.nn.functional.normalize(one.steering(AZIMUTH[1:] - 2, elevation)) for one in (array, TRUTH)
    )
    assert torch.linalg.vecdot(found, expected).abs().min() > 0.9999


def test_tables_from_array_files(tmp_path):
    grid = TRUTH.steering(AZIMUTH[:, None], ELEVATION).numpy()
    np.savez(tmp_path / "cut.npz", table=grid[:, 2], azimuth_deg=AZIMUTH)
    scipy.io.savemat(tmp_path / "grid.mat", {"sv": grid.transpose(2, 1, 0), "az": AZIMUTH, "el": ELEVATION})
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["cal/vectors"], file["cal/AzDeg"], file["cal/ElDeg"] = (
            grid.reshape(-1, 4).T,
            AZIMUTH.repeat(3),
            np.tile(ELEVATION, 25),
        )
    assert_answers_like_the_truth(read_steering_table(tmp_path / "cut.npz", positions=POSITIONS), 0)
    assert_answers_like_the_truth(read_steering_table(tmp_path / "grid.mat", azimuth="az", elevation="el"), -13)
    assert_answers_like_the_truth(read_steering_table(tmp_path / "rows.h5"), -13)
    for names, message in (({}, "azimuths in degrees"), ({"azimuth": "az"}, "elevations in degrees")):
        with pytest.raises(InputError, match=message):
            read_steering_table(tmp_path / "grid.mat", **names)


def test_tables_from_text(tmp_path):
    rows = [
        (azimuth, m, value)
        for m in range(4)
        for azimuth, value in zip(AZIMUTH, TRUTH.steering(AZIMUTH)[:, m].numpy(), strict=True)
    ]
    polar = [
        f"{azimuth}°,{m + 1},{20 * np.log10(abs(value))},{np.angle(value, deg=True)}" for azimuth, m, value in rows
    ]
    parts = [f"{azimuth};{m};{value.real};{value.imag}" for azimuth, m, value in rows]
    path = tmp_path / "a.csv"
    for lines in (["Azimuth (°),Channel,Gain (dB),Phase (deg)", *polar], ["az_deg;element;re;im", *parts]):
        path.write_text("\n".join(lines), encoding="utf-8")
        assert_answers_like_the_truth(read_steering_table(path), 0)
    for lines, message in (
        (["az;element;re;im", *parts], "call the column azimuth_deg"),
        (["az_deg;element;re;im", *parts[:-1]], "every element"),
    ):
        path.write_text("\n".join(lines))
        with pytest.raises(InputError, match=message):
            read_steering_table(path)


def test_a_cube_keeps_its_array(tmp_path):
    array, samples = Array.from_table(TRUTH.steering(AZIMUTH), AZIMUTH), torch.ones(2, 3, 4, dtype=torch.complex64)
    for cube in (Cube(samples, array=array), Cube(samples, radar=Radar(3, array=array))):
        write_cube(tmp_path / "cube.npz", cube)
        assert read_cube(tmp_path / "cube.npz").array == array
    with pytest.raises(InputError, match="flip_spatial reverses a uniform line"):
        read_cube(tmp_path / "cube.npz", flip_spatial=True)


def test_version_3_cube_opens():
    cube = read_cube(FIXTURES / "cube_v3.npz")
    scene = Scene.from_dict(cube.scene)
    assert cube.array == cube.radar.array == scene.radar.array == Array.planar(2, 2, elevation_deg=(-40, 0))
    assert cube.flaws["displacement"].shape == (4, 3) and scene.targets[0].elevation_deg == -20
    assert cube.samples[0, 0, 0].item() == pytest.approx(-154.303467 - 146.974747j)


def test_an_empty_column_of_elevations_is_no_zero(tmp_path):
    (path := tmp_path / "a.csv").write_text("azimuth_deg,elevation_deg,element,real,imag\n0,,0,1,0\n0,,1,1,0\n")
    with pytest.raises(InputError, match="no values under elevation_deg"):
        read_steering_table(path)
