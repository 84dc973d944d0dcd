import pickle
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import python, simulate
from torchstap import Clutter, Cube, DataWarning, InputError, Radar, Recording, Target, detect, read_cube
from torchstap.io import read_targets

AXES = ["range", "pulse", "element"]
STACKED = ["cpi", *AXES]
RADAR = {"carrier": 1e9, "spacing": 0.15}
CPIS = np.random.default_rng(0).normal(size=(12, 9, 4, 3, 2)).astype(np.float32).view(np.complex64)[..., 0]


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "Vol d'été [2]").mkdir()
    for number, cpi in enumerate(CPIS):
        np.save(folder / f"cpi_{number}.npy", cpi)
    return folder


def samples(recording):
    return np.stack([cube.samples.numpy() for cube in recording])


def test_a_folder_a_glob_and_a_list_give_the_natural_order(folder):
    for name in ("targets.csv", "README", "Thumbs.db", "._cpi_3.npy", "notes.TXT"):
        (folder / name).write_text("no cube")
    for path in (folder, f"{folder}/*.npy", folder / "cpi_*", sorted(folder.glob("cpi*"))):
        assert np.array_equal(samples(Recording(path, AXES)), CPIS)


def test_a_list_of_other_names_keeps_its_order(folder):
    north, east = (
        (folder / "cpi_0.npy").rename(folder / "north.npy"),
        (folder / "cpi_1.npy").rename(folder / "east.npy"),
    )
    assert np.array_equal(samples(Recording([north, east], AXES)), CPIS[:2])


def test_a_selection_keeps_the_numbers_and_the_prfs_of_the_whole(folder):
    recording = Recording(folder, AXES, cpis=[4, 99], radar=RADAR | {"prf": [1000, 2000, 3000]})
    assert list(recording.numbers) == list(range(4, 12)) and recording.file(10).name == "cpi_10.npy"
    assert [cube.radar.prf for cube in recording] == [2000, 3000, 1000] * 2 + [2000, 3000]
    assert np.array_equal(recording[-1].samples, CPIS[11]) and len(Recording(folder, AXES, cpis=3)) == 1
    assert Recording([Cube(torch.tensor(CPIS[0]))], radar=Radar(4, 3, prf=700))[0].radar == Radar(4, 3, prf=700)


def hdf5(path, cube, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", data=cube, chunks=True)
        file.update(others)


def virtual(path, cube):
    layout = h5py.VirtualLayout(cube.shape, cube.dtype)
    for number, part in enumerate(cube):
        hdf5(source := path.with_name(f"part{number}.h5"), part)
        layout[number] = h5py.VirtualSource(source.name, "cube", part.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("cube", layout)


def with_file(save):
    def write(path, *arguments, **options):
        with path.open("wb") as file:
            save(file, *arguments, **options)

    return write


WRITERS = {
    "npy": with_file(np.save),
    "fortran": lambda path, cube: with_file(np.save)(path, np.asfortranarray(cube).astype(">c8")),
    "npz": lambda path, cube, **others: with_file(np.savez)(path, note=np.arange(3), cube=cube, **others),
    "compressed": lambda path, cube: with_file(np.savez_compressed)(path, cube=cube),
    "mat": lambda path, cube, **others: scipy.io.savemat(path, {"cube": cube, **others}, appendmat=False),
    "hdf5": hdf5,
    "virtual": virtual,
    "torch": lambda path, cube, **others: torch.save({"cube": torch.tensor(cube), **others}, path),
    "raw": lambda path, cube: np.ascontiguousarray(cube).tofile(path),
}


def reading(kind, shape):
    return {"raw": {"shape": shape, "dtype": "float32", "byte_order": "little"}} if kind == "raw" else {}


@pytest.mark.parametrize("axis", [0, 2, 3])
@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_its_cpis_along_any_axis(kind, axis, tmp_path):
    WRITERS[kind](tmp_path / "all", stored := np.moveaxis(CPIS, 0, axis))
    recording = Recording(tmp_path / "all", [*AXES[:axis], "cpi", *AXES[axis:]], **reading(kind, stored.shape))
    assert np.array_equal(samples(recording), CPIS)
    assert np.array_equal(pickle.loads(pickle.dumps(recording))[5].samples, CPIS[5])


@pytest.mark.parametrize("kind", ["npy", "npz", "hdf5", "virtual", "raw"])
def test_a_file_of_many_cpis_takes_the_memory_of_a_few(kind, tmp_path):
    cube = np.ones((40, 200, 16, 8), np.complex64)
    WRITERS[kind](tmp_path / "all", cube)
    tracemalloc.start()
    count = sum(
        1 for _ in Recording(tmp_path / "all", STACKED, max_gb=2 * cube[0].nbytes / 1e9, **reading(kind, cube.shape))
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 40 and peak < 5 * cube[0].nbytes


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("kind", ["npy", "torch"])
def test_the_pages_of_a_mapped_file_do_not_add_up(kind, tmp_path):
    WRITERS[kind](tmp_path / "all", np.ones((100, 2000, 16, 8), np.complex64))  # 2 MB each
    code = f"""
import pathlib, torchstap as ts
peak = lambda: int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
recording = ts.Recording("{tmp_path}/all", {STACKED})
recording[0]; before = peak(); sum(1 for _ in recording); print(peak() - before)"""
    assert int(python("-c", code)) < 30_000


def test_only_the_cpis_that_were_never_written_are_missing(tmp_path):
    with h5py.File(tmp_path / "all", "w") as file:
        file.create_dataset("cube", CPIS.shape, CPIS.dtype, chunks=(2, 5, 4, 3))[:6] = CPIS[:6]
    recording = Recording(tmp_path / "all", STACKED)
    assert np.array_equal(recording[5].samples, CPIS[5]) and not recording[6].samples.any()


@pytest.mark.parametrize("kind", ["npz", "mat", "hdf5", "torch"])
def test_the_prf_may_be_a_variable_with_one_value_or_one_for_each_cpi(kind, tmp_path):
    for number, prf in enumerate([1500, np.float64(1700.0), np.array([1900.0, 2100.0])]):
        WRITERS[kind](tmp_path / f"{number}.dat", CPIS[:2], prf=prf)
    recording = Recording(tmp_path, STACKED, radar=RADAR | {"prf": "prf"})
    assert [cube.radar.prf for cube in recording] == [1500, 1500, 1700, 1700, 1900, 2100]
    with pytest.raises(InputError, match="has no variable 'PRF'"):
        Recording(tmp_path, STACKED, radar=RADAR | {"prf": "PRF"})[0]


def test_the_prf_may_be_an_attribute_of_the_cube_or_of_a_group_around_it(tmp_path):
    for number, holder in enumerate(["dwell/cube", "dwell", "/"]):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            file["dwell/cube"] = CPIS[0]
            file.attrs["prf"] = 900
            file[holder].attrs["prf"] = 1000 + number
    assert [cube.radar.prf for cube in Recording(tmp_path, AXES, radar=RADAR | {"prf": "prf"})] == [1000, 1001, 1002]


def test_a_list_of_prfs_never_falls_out_of_step(folder):
    options = {"radar": RADAR | {"prf": [1000, 2000]}}
    np.save(stray := folder / "calibration.npy", np.ones(3, complex))
    with pytest.raises(InputError, match=r"calibration\.npy is not named like"):
        Recording(folder, AXES, **options)
    stray.unlink()
    (folder / "cpi_5.npy").unlink()
    with pytest.raises(InputError, match=r"missing between .*cpi_4\.npy and .*cpi_6\.npy"):
        Recording(folder, AXES, **options)
    assert len(Recording(folder, AXES, cpis=[0, 4], **options)) == 5
    (folder / "cpi_5.npy").touch()
    assert Recording(folder, AXES, **options)[6].radar.prf == 1000


def test_a_damaged_file_of_several_cpis_keeps_its_numbers_if_they_are_clear(tmp_path):
    for number in range(4):
        np.save(tmp_path / f"{number}.npy", CPIS[3 * number :][:3])
    (tmp_path / "1.npy").write_bytes(b"")
    assert np.array_equal(Recording(tmp_path, STACKED).read(7).samples, CPIS[7])
    np.save(tmp_path / "0.npy", CPIS[:2])
    with pytest.raises(InputError, match="cannot be numbered"):
        Recording(tmp_path, STACKED)


@pytest.mark.parametrize(("elements", "spare"), [(3, (0,)), (3, (1, 4)), (3, (3,)), (1, (0,)), (1, (0, 2, 5))])
def test_a_spare_axis_is_no_obstacle(elements, spare, tmp_path):
    np.save(tmp_path / "cpi.npy", np.expand_dims(CPIS[0, ..., :elements], spare))
    assert np.array_equal(read_cube(tmp_path / "cpi.npy", AXES).samples, CPIS[0, ..., :elements])


@pytest.mark.filterwarnings("error::torchstap.DataWarning")
@pytest.mark.parametrize("pulses", [15, 16])
def test_doppler_bins_give_the_pulses_back_and_the_wrong_order_is_noticed(pulses, tmp_path):
    cube = simulate(20, (), pulses, 4, clutter=Clutter(slope=0.1)).cube.numpy()
    bins = np.fft.fft(cube, axis=1, norm="ortho")
    np.save(tmp_path / "centred.npy", np.fft.fftshift(bins, 1).transpose(2, 1, 0))
    np.save(tmp_path / "plain.npy", bins)
    assert np.allclose(read_cube(tmp_path / "centred.npy", ["element", "Doppler", "range"]).samples, cube)
    assert np.allclose(read_cube(tmp_path / "plain.npy", ["range", "unshifted_doppler", "element"]).samples, cube)
    with pytest.warns(DataWarning, match="name the axis unshifted_doppler"):
        read_cube(tmp_path / "plain.npy", ["range", "doppler", "element"])


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize(("window", "bins"), [(np.ones(16), 16), (np.hamming(16), 16), (np.hamming(16), 32)])
def test_a_target_is_found_in_a_range_doppler_image(window, bins, tmp_path):
    cube = simulate(80, (), 16, 6, dtype=torch.complex64, targets=[Target(0.3, -0.1, 5, 20)]).cube.numpy()
    image = np.fft.fftshift(np.fft.fft(cube * window[:, None], bins, axis=1), 1)
    np.save(tmp_path / "image.npy", image.astype(np.complex64))
    (row,) = detect(read_cube(tmp_path / "image.npy", ["range", "doppler", "element"]).samples).peaks
    assert (row.range_cell, row.doppler, row.spatial) == pytest.approx((20, 0.3, -0.1), abs=0.02)


@pytest.mark.parametrize(
    "text",
    [
        "cpi,range_cell,doppler,spatial\n1,4,0.25,-0.1\n3,7,-0.3,0\n",
        "\ufeffFlight 7\r\n\r\nCPI;Range cell;Doppler;Spatial;Note\r\n1;4;0,25;−0,1;van\r\n3;7;-0,3;0;\r\n;;;;",
        "range_cell,doppler,spatial,range_m,cpi,file\n4.2,0.25,-0.1,900,1.0,a b.npy\n7,-0.3,0,950,3,c.npy\n",
    ],
)
def test_a_table_of_known_targets_as_people_save_it(text, folder, tmp_path):
    (tmp_path / "targets.csv").write_text(text, newline="")
    assert read_targets(tmp_path / "targets.csv", 12) == [(1, 4, 0.25, -0.1), (3, 7, -0.3, 0)]
    recording = Recording(folder, AXES, targets=tmp_path / "targets.csv")
    assert [len(recording.targets(number)) for number in range(4)] == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("range_cell,doppler,spatial\n4,0.25,0\n", "needs the columns cpi, range_cell"),
        ("cpi,range_cell,doppler_hz,spatial\n0,4,250,0\n", "with normalised frequencies"),
        ("cpi,range_cell,doppler,spatial\n0,4,250,0\n", "doppler of line 2"),
        ('cpi,range_cell,doppler,spatial\n0,"1,000",0.2,0\n', "a fraction or thousands"),
        ("cpi,range_cell,doppler,spatial\n0.5,4,0.2,0\n", "cpi of line 2"),
        ("cpi,range_cell,doppler,spatial\n12,4,0.2,0\n", "lies in CPI 12, and the recording has 12"),
        ("cpi,range_cell,doppler,spatial\n0,9,0.2,0\n", "range cell 9"),
    ],
)
def test_a_wrong_table_of_targets_is_refused(text, message, folder, tmp_path):
    (tmp_path / "targets.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Recording(folder, AXES, targets=tmp_path / "targets.csv")[0]


def test_what_names_no_recording_is_refused(folder, tmp_path):
    for path, options, message in [
        (folder / "*.mat", {}, "no file matches"),
        (folder / "gone.npy", {}, "there is no file"),
        (tmp_path, {}, "holds no CPI"),
        ([folder, folder / "cpi_1.npy"], {}, "twice"),
        ([], {}, "a recording is"),
        (folder, {"cpis": [12, 20]}, "begins at 12"),
        (folder, {"cpis": [3, 1]}, "the last of data.cpis"),
        (folder, {"cpis": [1, 2, 3]}, "first, last"),
        (folder, {"radar": {"prf": [2000, 0]}}, "prf must be"),
    ]:
        with pytest.raises(InputError, match=message):
            Recording(path, AXES, **options)
    (folder / "other.mat").touch()
    with pytest.raises(InputError, match="give a glob"):
        Recording(folder, AXES)


def test_a_change_to_any_one_sample_of_a_large_file_makes_another_recording(tmp_path):
    samples, path = np.ones((1000, 64, 8), np.complex64), tmp_path / "cpi.npy"
    contents = set()
    for cell in range(5, 1000, 110):
        samples[cell, 3, 2] += 1
        np.save(path, samples)
        contents.add(Recording(path, axes=AXES).record()["content"])
    assert len(contents) == 10
