import os

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import FIXTURES
from torchstap import Cube, InputError, Radar, Scene, read_cube, read_cubes
from torchstap.io import read_calibration, write_cube

AXES = ["range", "pulse", "element"]
CUBE = (np.arange(60) - 1j * np.arange(60)[::-1]).reshape(5, 4, 3)


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            parts = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            file[name] = parts if np.iscomplexobj(array) else array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_torch(path, arrays):
    torch.save(
        {name: torch.as_tensor(array.astype(array.dtype.newbyteorder("="))) for name, array in arrays.items()}, path
    )


def write_matlab(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


every_format = pytest.mark.parametrize("write", [write_npz, write_hdf5, write_matlab, write_matlab_73, write_torch])


@every_format
@given(
    order=st.permutations(range(3)),
    dtype=st.sampled_from(["<c8", ">c8", "<c16", ">c16"]),
    layout=st.sampled_from("CF"),
    split=st.booleans(),
)
def test_any_layout_reads_the_same(tmp_path_factory, write, order, dtype, layout, split):
    path, array = (
        tmp_path_factory.mktemp("files") / "données 1.DAT",
        CUBE.transpose(order).astype(dtype, order=layout),
    )
    write(path, {"prf": np.ones((1, 2))} | ({"I": array.real, "Q": array.imag} if split else {"cpi": array}))
    samples = read_cube(path, [AXES[axis] for axis in order], ["I", "Q"] if split else None).samples
    np.testing.assert_array_equal(samples, CUBE)
    assert samples.dtype.itemsize == np.dtype(dtype).itemsize


@every_format
def test_ambiguity_lists_the_content_and_the_override(tmp_path, write):
    write(path := tmp_path / "two", {"first": CUBE, "second": CUBE.real})
    with pytest.raises(InputError, match=r"'first' \(5, 4, 3\), 'second' \(5, 4, 3\); add data.variable="):
        read_cube(path, AXES)
    with pytest.raises(InputError, match=r"add data.axes=\[range,pulse,element\]"):
        read_cube(path, variable="first")
    with pytest.raises(InputError, match="real-valued"):
        read_cube(path, AXES, "second")
    with pytest.raises(InputError, match="over the limit"):
        read_cube(path, AXES, "first", max_gb=1e-7)


@every_format
@pytest.mark.parametrize("share", [0.1, 0.6, 0.97])
def test_a_truncated_file_is_refused_in_one_line(tmp_path, write, share):
    write(path := tmp_path / "cut", {"cpi": np.random.default_rng(0).normal(size=(50, 4, 3)) * 1j})
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(InputError, match=r"^[^\n]*truncated[^\n]*$"):
        read_cube(path, AXES)


@pytest.mark.parametrize(("dtype", "order"), [("int16", "big"), ("float32", "little")])
def test_raw_iq(tmp_path, dtype, order):
    pairs = np.stack([CUBE.real, CUBE.imag], -1).astype(np.dtype(dtype).newbyteorder(order))
    (path := tmp_path / "raw.bin").write_bytes(b"head" + pairs.tobytes())
    raw = {"shape": [5, 4, 3], "dtype": dtype, "byte_order": order, "offset": 4}
    np.testing.assert_array_equal(read_cube(path, AXES, raw=raw).samples, CUBE)
    with pytest.raises(InputError, match=r"raw\.shape or raw\.dtype is wrong"):
        read_cube(path, AXES, raw=raw | {"shape": [10**9, 4, 3]})
    with pytest.raises(InputError, match="for raw I/Q give"):
        read_cube(path, AXES)


def test_several_cpis_an_iq_axis_and_flips(tmp_path):
    both = np.stack([CUBE, 2 * CUBE], 1)
    np.save(path := tmp_path / "cpis.npy", np.stack([both.real, both.imag]).astype(np.int16))
    axes = ["iq", "range", "cpi", "pulse", "element"]
    np.testing.assert_array_equal([cube.samples for cube in read_cubes(path, axes)], [CUBE, 2 * CUBE])
    np.testing.assert_array_equal(read_cubes(path, axes, flip_doppler=True)[0].samples, CUBE[:, ::-1])
    np.testing.assert_array_equal(read_cubes(path, axes, flip_spatial=True)[0].samples, CUBE[..., ::-1])
    with pytest.raises(InputError, match="holds 2 CPIs"):
        read_cube(path, axes)


def test_a_cube_inside_a_matlab_struct(tmp_path):
    scipy.io.savemat(path := tmp_path / "run.mat", {"run": {"note": "text", "data": {"cpi": CUBE}}})
    np.testing.assert_array_equal(read_cube(path, AXES).samples, CUBE)


def test_no_file_runs_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "a.npy", np.array([Payload()]))
    np.savez(tmp_path / "a.npz", cpi=np.array([[[Payload()]]]))
    torch.save({"cpi": Payload()}, tmp_path / "a.pt")
    for name, message in (("a.npy", "never loaded"), ("a.npz", "no numeric array"), ("a.pt", "could run code")):
        with pytest.raises(InputError, match=message):
            read_cube(tmp_path / name, AXES)
    assert not (tmp_path / "ran").exists()


def test_a_huge_claim_is_refused_before_allocation(tmp_path):
    with h5py.File(path := tmp_path / "huge.h5", "w") as file:
        file.create_dataset("cpi", (10**6, 10**3, 10**3), "c8", chunks=(1, 10, 10))
    with pytest.raises(InputError, match="over the limit of 8 GB"):
        read_cube(path, AXES)


@given(seed=st.integers(0, 99), dtype=st.sampled_from([torch.complex64, torch.complex128]))
def test_own_format_round_trip(tmp_path_factory, seed, dtype):
    samples = torch.randn(3, 4, 2, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    write_cube(
        path := tmp_path_factory.mktemp("cubes") / "cube.npz", Cube(samples, 2.5, Radar(4, 2), gain_phase=samples[0, 0])
    )
    cube = read_cube(path)
    assert_close((cube.samples, cube.gain_phase), (samples, samples[0, 0]), atol=0, rtol=0)
    assert (cube.noise_power, cube.radar) == (2.5, Radar(4, 2))


def test_version_1_cube_opens():
    cube = read_cube(FIXTURES / "cube_v1.npz")
    assert (cube.samples.shape, cube.noise_power, cube.radar, cube.gain_phase.shape) == (
        (4, 3, 2),
        1.0,
        Radar(3, 2),
        (2,),
    )
    assert Scene.from_dict(cube.scene).targets[0].doppler == 0.25
    assert cube.samples[0, 0, 0].item() == pytest.approx(-18.824757 + 23.066065j)


@pytest.mark.parametrize(
    "content",
    [
        b"element,gain,phase_deg\n0,1.5,0\n1,2,90\n",
        b"Gain and phase\ngain,phase_deg\n1.5,0\n2,90\n",
        b"gain phase_deg\n1.5 0\n2 90\n",
        "Calibration\r\n\r\nElement; Gain; Phase_deg\r\n2;2;90\r\n1;1,5;0\r\n;;\r\n".encode("utf-16"),
        b"\xef\xbb\xbfgain\tphase_deg\n1.5\t0\n2\t90",
    ],
)
def test_calibration_tables(tmp_path, content):
    (path := tmp_path / "array.CSV").write_bytes(content)
    assert read_calibration(path).tolist() == pytest.approx([1.5, 2j])


def test_version_1_calibration_opens():
    assert read_calibration(FIXTURES / "detections_v1" / "gain_phase.csv").reciprocal().sum().item() == pytest.approx(
        4, abs=1e-4
    )
