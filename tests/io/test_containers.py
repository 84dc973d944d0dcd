"""Files as other programs write them."""

import os
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import FIXTURES
from tests.io.test_files import AXES, CUBE, write_matlab_73
from torchstap import Cube, DataWarning, InputError, Radar, read_cube
from torchstap.io import read_calibration, write_cube


def assert_reads(path, variable=None, expected=CUBE, **options):
    np.testing.assert_array_equal(read_cube(path, AXES, variable, **options).samples, expected)


def pairs(names, dtype, values=CUBE):
    return np.rec.fromarrays([values.real.astype(dtype), values.imag.astype(dtype)], names=names)


def element(kind, content):
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(name, code, stored, *parts):
    """A MATLAB v5 variable of the class `code`, with its values in the type `stored`."""
    head = element(6, struct.pack("<2I", code | 0x800 * (len(parts) - 1), 0))
    head += element(5, np.array(parts[0].shape, "<i4").tobytes()) + element(1, name.encode())
    return element(14, head + b"".join(element(stored, part.tobytes("F")) for part in parts))


def write_version_5(path, *variables):
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + b"".join(variables))


def test_a_double_stored_as_bytes_beside_a_datetime(tmp_path):
    names = b"".join(element(1, word) for word in (b"when", b"MCOS", b"datetime"))
    when = element(14, element(6, struct.pack("<2I", 17, 0)) + names + matrix("", 13, 6, np.ones((6, 1), "<u4")))
    cube = matrix("x", 6, 2, CUBE.real.astype("u1"), (-CUBE.imag).astype("u1"))
    write_version_5(path := tmp_path / "a.mat", when, cube, matrix("", 9, 2, np.ones((2, 2, 2), "u1")))
    assert_reads(path, expected=CUBE.conj())


def test_complex_int32_keeps_every_digit(tmp_path):
    wide = CUBE + (2**30 + 1)
    write_version_5(path := tmp_path / "a.mat", matrix("x", 12, 5, wide.real.astype("<i4"), wide.imag.astype("<i4")))
    assert_reads(path, expected=wide)


@pytest.mark.parametrize("compressed", [False, True])
def test_cells_and_struct_arrays_within_the_size_limit(tmp_path, compressed):
    cell, runs = np.empty((1, 3), object), np.empty((1, 2), [("note", object), ("cpi", object)])
    cell[0], runs[0, 0], runs[0, 1] = ["text", np.empty((0, 0)), CUBE], ("a", 2 * CUBE), ("b", 3 * CUBE)
    scipy.io.savemat(path := tmp_path / "a.mat", {"c": cell, "runs": runs}, do_compression=compressed)
    for name, factor in (("c/2", 1), ("runs/0/cpi", 2), ("runs/1/cpi", 3)):
        assert_reads(path, name, factor * CUBE)
    with pytest.raises(InputError, match="over the limit"):
        read_cube(path, AXES, "runs/1/cpi", max_gb=1e-7)


def test_a_huge_struct_is_listed_without_being_loaded(tmp_path):
    import tracemalloc

    scipy.io.savemat(path := tmp_path / "a.mat", {"s": {"big": np.zeros((200, 200, 200)), "n": 1}}, do_compression=True)
    tracemalloc.start()
    with pytest.raises(InputError, match="over the limit"):
        read_cube(path, AXES, max_gb=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_version_73_text_empties_and_cells(tmp_path):
    write_matlab_73(
        path := tmp_path / "a.mat", {"#refs#/a": CUBE, "text": np.ones((2, 2, 2), "u2"), "none": np.ones(3, "u8")}
    )
    with h5py.File(path, "r+") as file:
        file["text"].attrs["MATLAB_class"], file["none"].attrs["MATLAB_empty"] = np.bytes_("char"), 1
        file.create_dataset("c", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
    assert_reads(path)
    with pytest.raises(InputError, match=r": 'c/0' \(5, 4, 3\)$"):
        read_cube(path, AXES, "none")


def test_packed_netcdf(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["I"], file["Q"] = (4 * (CUBE.real - 7)).astype("i2"), (CUBE.imag + 200).astype("u1").view("i1")
        file["I"].attrs.update(scale_factor=[0.25], add_offset=[7.0], _FillValue=np.int16([-32768]))
        file["Q"].attrs.update(add_offset=-200.0, _Unsigned="true")
    assert_reads(path, ["I", "Q"])
    with h5py.File(path, "r+") as file:
        file["I"][2, 1, 0] = -32768
    with pytest.warns(DataWarning, match="1 values of 'I'.* missing"):
        assert read_cube(path, AXES, ["I", "Q"]).samples[2, 1, 0].real == 0


@pytest.mark.parametrize("block", [0, 4096, 65536])
@pytest.mark.parametrize("names", ["real,imaginary", "In_Phase,Quadrature", "r,i"])
def test_hdf5_field_names_and_user_blocks(tmp_path, block, names):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=block) as file:
        file["x"] = pairs(names, "i2")
    assert_reads(path)


def test_hdf5_array_types(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("rows", (5, 4), np.dtype(("c16", (3,))))[...] = CUBE
        table = np.zeros(5, [("time", "f8"), ("I", "i2", (4, 3)), ("Q", "i2", (4, 3))])
        table["I"], table["Q"] = CUBE.real, CUBE.imag
        file["table"] = table
    assert_reads(path, "rows")
    assert_reads(path, "table")


def test_hdf5_links(tmp_path):
    (tmp_path / "run").mkdir()
    for name in ("run/data.h5", "other.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file["x"] = CUBE
    with h5py.File(path := tmp_path / "run/main.h5", "w") as file:
        file["near"], file["soft"] = h5py.ExternalLink("data.h5", "x"), h5py.SoftLink("/near")
        file["far"], file["gone"] = h5py.ExternalLink("../other.h5", "x"), h5py.ExternalLink("lost.h5", "x")
        file["loop"], file["detour"] = h5py.SoftLink("/"), h5py.SoftLink("/far")
    for name in (None, "near", "soft"):
        assert_reads(path, name)
    for name, cause in (
        ("far", "outside its folder"),
        ("detour", "outside its folder"),
        ("gone", "lost.h5, which is gone"),
    ):
        with pytest.raises(InputError, match=cause):
            read_cube(path, AXES, name)


def test_a_missing_hdf5_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        data = file.create_dataset(
            "x", CUBE.shape, "c8", chunks=CUBE.shape, compression=40000, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(InputError, match=r"filter 40000.*not installed"):
        read_cube(path, AXES)


@pytest.mark.parametrize("kind", ["npy", "h5", "mat"])
def test_unsigned_pairs_need_their_zero_level(tmp_path, kind):
    path, values = tmp_path / f"a.{kind}", pairs("i,q", "<u2", CUBE + 32768 * (1 + 1j))
    if kind == "npy":
        np.save(path, values)
    elif kind == "mat":
        write_version_5(path, matrix("x", 11, 4, values["i"], values["q"]))
    else:
        with h5py.File(path, "w") as file:
            file["x"] = values
    with pytest.raises(InputError, match=r"add data\.zero_level=32768"):
        read_cube(path, AXES)
    assert_reads(path, zero_level=32768)


@pytest.mark.parametrize("zipped", [False, True])
def test_torch_files_with_numpy_values_run_no_code(tmp_path, zipped):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    content = {"prf": np.float64(1e3), "x": torch.as_tensor(CUBE), "y": np.asfortranarray(CUBE)}
    torch.save(content, path := tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    assert_reads(path, "x")
    assert_reads(path, "y")
    torch.save(content | {"z": np.array([Payload()])}, path, _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match="could run code"):
        read_cube(path, AXES, "x")
    assert not (tmp_path / "ran").exists()


def test_numpy_numbers_can_be_written(tmp_path):
    write_cube(
        tmp_path / "a.npz", Cube(torch.as_tensor(CUBE), np.float32(2.5), Radar(np.int64(4), 3, prf=np.float32(5)))
    )
    cube = read_cube(tmp_path / "a.npz")
    assert (cube.noise_power, cube.radar) == (2.5, Radar(4, 3, prf=5))


def test_version_2_cube_opens():
    cube = read_cube(FIXTURES / "cube_v2.npz")
    assert cube.samples.shape == (4, 3, 2) and cube.scene["coupling_db"] == -20
    assert cube.flaws["coupling"].abs().flatten().tolist() == pytest.approx([1, 0.1, 0.1, 1])


@pytest.mark.filterwarnings("ignore:the gains in")
@pytest.mark.parametrize(
    "text",
    [
        "Element,Gain,Phase (deg)\n0,1,0\n1,10,−90",
        "Channel no.;Gain [dB];Phase in radians;Note\n2;20;-1,5707963;spare\n1;0;0;",
        "Amplitude,Phase [°]\n1,0°\n10,–90°",
    ],
)
def test_calibration_headers_in_words(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_calibration(path).tolist() == pytest.approx([1, -10j], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\ngain,phase\n1,0", "line 3 of .* gives the phase no unit"),
        ("gain,phase_deg\n1,0\n\n1,n/a", "line 4 of .* has 'n/a' for phase_deg"),
        ("gain,phase_deg\n1,0\n1,5,0", "line 3 of .* has 3 values"),
        ("element,gain,phase_deg\n0,1,0\n2,1,0", "line 3 of .* has element 2 where 1 is due"),
        ("gain,phase_deg,cpi\n1,0,0\n1,0,1", r"calibrates the CPIs \[0, 1\]"),
    ],
)
def test_calibration_errors_name_the_line(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(path)
