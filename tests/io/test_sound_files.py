"""Files that hold a good cube or table, beside whatever else."""

import datetime
import os
import pathlib
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.io.test_containers import assert_reads
from tests.io.test_files import AXES, CUBE, write_matlab_73
from torchstap import DataWarning, InputError, read_cube
from torchstap.io import read_calibration, read_positions


def three_bytes():
    kind = h5py.h5t.STD_I32LE.copy()
    kind.set_precision(24)
    kind.set_size(3)
    return kind


def create(file, name, kind, shape=(4,)):
    return h5py.h5d.create(file.id, name, kind, h5py.h5s.create_simple(shape))


ODD_OBJECTS = {
    "24 bits": lambda file: create(file, b"counts", three_bytes()),
    "time": lambda file: create(file, b"when", h5py.h5t.UNIX_D32LE),
    "Latin-1": lambda file: create(file, "Höhe".encode("latin-1"), h5py.h5t.IEEE_F32LE),
    "loop": lambda file: file.update(a=h5py.SoftLink("/b"), b=h5py.SoftLink("/a")),
    "named type": lambda file: file.update(kind=np.dtype("f4")),
    "no space": lambda file: file.update(nothing=h5py.Empty("f4")),
}


@pytest.mark.parametrize("kind", ODD_OBJECTS)
def test_an_odd_object_beside_the_cube(tmp_path, kind):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["x"] = CUBE
        ODD_OBJECTS[kind](file)
    assert_reads(path)


def test_a_cube_of_24_bits_under_a_latin_1_name(tmp_path):
    parts = np.stack([CUBE.real, CUBE.imag], -1).astype("i4") * 100_000
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        create(file, "Würfel".encode("latin-1"), three_bytes(), parts.shape).write(h5py.h5s.ALL, h5py.h5s.ALL, parts)
        create(file, b"when", h5py.h5t.UNIX_D32LE)
    np.testing.assert_array_equal(read_cube(path, [*AXES, "iq"], "Würfel").samples, CUBE * 100_000)
    with pytest.raises(InputError, match=r"'when' in .* cannot be read"):
        read_cube(path, AXES, "when")


@pytest.mark.parametrize("shared", [False, True])
def test_a_file_that_is_being_written(tmp_path, shared):
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        file["x"] = CUBE
    hold = f"import h5py; f = h5py.File({str(path)!r}, 'a', libver='latest'); "
    hold += "f.swmr_mode = True; " * shared + "print(); input()"
    with subprocess.Popen([sys.executable, "-uc", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        try:
            if shared:
                assert_reads(path)
            else:
                with pytest.raises(InputError, match="locked by a program that is writing it"):
                    read_cube(path, AXES)
        finally:
            writer.communicate(b"\n")


@pytest.mark.parametrize("zipped", [False, True])
def test_torch_files_with_notes_beside_the_cube_run_no_code(tmp_path, zipped):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    notes = [
        torch.__version__,
        np.empty(0),
        torch.empty(0),
        b"\xff",
        {"x"},
        datetime.datetime(2020, 1, 2),
        pathlib.Path("a"),
    ]
    content = {"notes": notes, "x": torch.as_tensor(CUBE.conj()).conj(), "y": np.asfortranarray(CUBE), "z": [CUBE]}
    options = {"_use_new_zipfile_serialization": zipped}
    torch.save(content, path := tmp_path / "a.pt", **options)
    for name in ("x", "y", "z/0"):
        assert_reads(path, name)
    torch.save(content | {"w": Payload()}, path, **options)
    with pytest.raises(InputError, match=r"could run code \(\w+\.mkdir\)"):
        read_cube(path, AXES, "x")
    for protocol in (3, 4, 5):
        torch.save(content | {"w": Payload()}, path, pickle_protocol=protocol, **options)
        with pytest.raises(InputError, match="pickle_protocol that torch cannot read safely"):
            read_cube(path, AXES, "x")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_matlab_drops_a_last_axis_of_length_one(tmp_path, version):
    content, path = {"x": CUBE[..., 0].astype(complex), "prf": np.ones((1, 1))}, tmp_path / "a.mat"
    write_matlab_73(path, content) if version == "7.3" else scipy.io.savemat(path, content, format=version)
    for name in (None, "x"):
        assert_reads(path, name, CUBE[..., :1])
    assert read_cube(path, [*AXES, "cpi"]).samples.shape == (5, 4, 1)
    with pytest.raises(InputError, match="iq axis must have size 2"):
        read_cube(path, [*AXES, "iq"])


def test_no_other_format_gains_an_axis(tmp_path):
    np.savez(path := tmp_path / "a.npz", x=CUBE[..., 0])
    with pytest.raises(InputError, match="names 3 axes"):
        read_cube(path, AXES, "x")


@pytest.mark.parametrize(
    "text",
    [
        'gain,phase_deg,note\n1,0,"first line\nsecond, with ""quotes"""\n2,-90,',
        '"Gain\n(linear)";"Phase\n(deg)"\n1;0\n2;-90',
        'A 12" array\ngain,phase_deg\n1,0\n2,-90',
        ",gain,,phase_deg,\n,1,,0,\n,2,,-90,",
        "element,gain,gain_db,phase_deg,cpi\n,,0,0,\n,,6.0206,-90,",
        "channel,gain,phase\n-,dB,deg\n1,0,0\n2,6.0206,-90",
        "element,gain,phase\n,[dB],[rad]\n0,0,0\n1,6.0206,-1.570796",
        "gain,phase_deg,note\n-,°,text\n1,0\n2,-90",
        "element,gain,phase_deg\n-,-,-\n0,1,0\n1,2,-90",
        "gain phase\nV/V deg\n1 0\n2 -90",
        "gain_linear,phase_deg\n1,0\n-2,90",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_calibration(path).tolist() == pytest.approx([1, -2j], abs=1e-5)


def test_positions_with_a_row_of_units(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,z\ncm,cm\n0,0\n50,25")
    assert read_positions(path, wavelength=0.5).tolist() == [[0, 0, 0], [1, 0, 0.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gain,phase_deg\n0,0\n-0.5,3", "line 3 of .* looks like dB; call the column gain_db"),
        ("gain_db,phase_deg\n0,0\n9999,3", "line 3 of .* has 9999 for gain_db, beyond the limit"),
        ("gain,phase_deg\n1,0\n1e300,3", "line 3 of .* beyond the limit"),
        ("gain,phase_deg\n-,rad\n1,0", "line 1 of .* 'phase_deg', and the line below gives its unit as rad"),
        ("gain,phase_deg\nn/a,n/a\n1,0", "line 2 of .* has 'n/a' for gain"),
        ("gain,phase_deg\n1,\n1,", "line 1 of .* has no values under phase_deg"),
        ('gain,phase_deg,note\n1,0,"a\nb"\n1,x', "line 4 of .* has 'x'"),
        pytest.param("gain,phase_deg\n1," + "0" * 200_000, "length of line 2 of .* over the limit", id="long"),
    ],
)
def test_tables_that_cannot_be_trusted(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(path)


@pytest.mark.parametrize("gains", [(0, 0.4, 1.1), (0.1, 0.4, 1.2)])
def test_gains_that_may_be_decibels_draw_a_warning(tmp_path, gains):
    (path := tmp_path / "a.csv").write_text("gain,phase_deg\n" + "".join(f"{gain},0\n" for gain in gains))
    with pytest.warns(DataWarning, match="gain_db"):
        read_calibration(path)
