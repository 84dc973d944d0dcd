"""Values that a file marks as missing, or never held."""

import warnings

import h5py
import numpy as np
import pytest

from tests.io.test_containers import assert_reads, pairs
from tests.io.test_files import AXES, CUBE
from torchstap import DataWarning, InputError, read_cube
from torchstap.io import read_positions

GAPS = np.zeros(CUBE.shape, bool)
GAPS[3:] = GAPS[0, 1, 2] = True
NETCDF = {"_Netcdf4Dimid": 0}


def write_parts(path, dtype, mark, shift=0, **attributes):
    with h5py.File(path, "w") as file:
        for name, part in (("I", CUBE.real), ("Q", CUBE.imag)):
            file[name] = np.where(GAPS, np.array(mark).astype(dtype), (part + shift).astype(dtype))
            file[name].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        (">f8", 9.969209968386869e36, {}),
        ("i2", -32767, NETCDF),
        ("i4", -2147483647, NETCDF),
        ("f4", np.nan, {"_FillValue": np.float32("nan")}),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("i2", -9998, {"missing_value": np.int16([-9999, -9998])}),
        ("i2", 5000, {"valid_range": np.int16([-4000, 4000])}),
        ("f4", -5000, {"valid_min": -4000.0}),
        ("i2", 5000, {"valid_max": np.int16(4000)}),
    ],
)
def test_every_mark_of_netcdf(tmp_path, dtype, mark, attributes):
    with pytest.warns(DataWarning, match="25 values of '[IQ]' in .* are missing"):
        assert_reads(write_parts(tmp_path / "a.nc", dtype, mark, **attributes), ["I", "Q"], CUBE * ~GAPS)


@pytest.mark.parametrize(("dtype", "attributes"), [("i2", {}), ("i2", {**NETCDF, "_FillValue": np.int16(999)})])
def test_a_default_fill_is_a_sample_where_it_is_not_the_fill(tmp_path, dtype, attributes):
    with warnings.catch_warnings(action="error"):
        path = write_parts(tmp_path / "a.h5", dtype, -32767, **attributes)
        assert_reads(path, ["I", "Q"], np.where(GAPS, -32767 * (1 + 1j), CUBE))


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("u2", 0, {"_FillValue": np.uint16(0)}),
        ("u2", 65535, NETCDF),
        ("u2", 3, {"valid_min": np.uint16(10)}),
        ("i2", -1, {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
        ("i2", -2, {"_Unsigned": "true", "valid_range": np.int16([0, -10])}),
    ],
)
def test_missing_unsigned_samples_become_zero_and_not_full_scale(tmp_path, dtype, mark, attributes):
    path = write_parts(tmp_path / "a.nc", dtype, mark, 2048, **attributes)
    with pytest.warns(DataWarning, match="missing"):
        assert_reads(path, ["I", "Q"], CUBE * ~GAPS, zero_level=2048)


@pytest.mark.parametrize("scale", [0.25, 4.0])
@pytest.mark.parametrize("offset", [{}, {"add_offset": 0.0}])
def test_packed_unsigned_samples_need_their_zero_level_too(tmp_path, scale, offset):
    path = write_parts(tmp_path / "a.nc", "u2", 32768, 32768, scale_factor=scale, **offset)
    with pytest.raises(InputError, match=r"add data\.zero_level"):
        read_cube(path, AXES, ["I", "Q"])
    for level in (32768, 32768 * scale):
        assert_reads(path, ["I", "Q"], scale * CUBE * ~GAPS, zero_level=level)


def test_a_valid_range_in_the_unpacked_type_is_in_its_units(tmp_path):
    path = write_parts(tmp_path / "a.nc", "i2", 500, scale_factor=0.5, valid_range=np.float32([-40, 40]))
    with pytest.warns(DataWarning, match="25 values"):
        assert_reads(path, ["I", "Q"], CUBE * ~GAPS / 2)


@pytest.mark.parametrize("values", [CUBE, pairs("i,q", "i2"), pairs("i,q", "u2", CUBE + 128 * (1 + 1j))])
def test_chunks_that_were_never_written(tmp_path, values):
    unsigned, fill = "u2" in str(values.dtype), np.ones((), values.dtype)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {} if unsigned else {"fillvalue": fill}
        file.create_dataset("x", CUBE.shape, values.dtype, chunks=(2, 4, 3), **options)[:2] = values[:2]
    with pytest.warns(DataWarning, match="36 values"):
        assert_reads(path, expected=CUBE * (np.arange(5) < 2)[:, None, None], zero_level=128 if unsigned else None)


def write_virtual(folder, second="x", rows=5):
    for name, part in (("even", CUBE[::2]), ("odd", CUBE[1::2])):
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file["x"] = part
    layout = h5py.VirtualLayout((rows, 4, 3), CUBE.dtype)
    layout[:5:2], layout[1:5:2] = (
        h5py.VirtualSource("even.h5", "x", (3, 4, 3)),
        h5py.VirtualSource("odd.h5", second, (2, 4, 3)),
    )
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("cube", layout, fillvalue=np.array(7, CUBE.dtype))
    return folder / "all.h5"


def test_a_virtual_data_set_is_read_as_far_as_it_has_sources(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert_reads(write_virtual(tmp_path))
    with pytest.warns(DataWarning, match="12 values"):
        assert_reads(write_virtual(tmp_path, rows=6), expected=np.concatenate([CUBE, 0 * CUBE[:1]]))


def test_a_virtual_data_set_without_its_source_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"source renamed in odd\.h5 is gone"):
        read_cube(write_virtual(tmp_path, "renamed"), AXES)
    path = write_virtual(tmp_path)
    with h5py.File(tmp_path / "odd.h5", "w") as file:
        file["x"] = CUBE[:1]
    with pytest.raises(InputError, match="too short"):
        read_cube(path, AXES)
    (tmp_path / "odd.h5").unlink()
    with pytest.raises(InputError, match=r"odd\.h5, which is gone"):
        read_cube(path, AXES)


def test_a_missing_position_is_no_zero(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["x"] = [0.0, 0.5, 9.969209968386869e36, 1.5]
    with pytest.raises(InputError, match="marked as missing"):
        read_positions(path, "wavelengths")
