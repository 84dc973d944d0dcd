"""What is too large is refused in one line, by a process that has neither the memory nor the time to try it."""

import io
import json
import os
import re
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import torch

from tests.helpers import ROOT, python
from tests.io.test_containers import element, write_version_5
from tests.io.test_files import write_matlab_73

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")


def header(shape):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": "<c8", "fortran_order": False, "shape": shape})
    return file.getvalue()


def archive(path, *parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("x.npy", b"".join(parts))


def cell_73(path):
    write_matlab_73(path, {})
    with h5py.File(path, "r+") as file:
        file.create_dataset("c", (10**5, 10**4), h5py.ref_dtype, chunks=True)


def cell_5(path):
    head = element(6, struct.pack("<2I", 1, 0)) + element(5, struct.pack("<2i", 10**5, 10**4)) + element(1, b"c")
    packed = zlib.compress(element(14, head + element(14, b"") * 10**5))
    write_version_5(path, struct.pack("<2I", 15, len(packed)) + packed)


def diamonds(path):
    with h5py.File(path, "w") as file:
        group = file
        for _ in range(60):
            group["b"] = group.create_group("a")
            group = group["a"]
        group["x"] = np.ones(3)


def nested_lists(path):
    content = [torch.ones(3)]
    for _ in range(60):
        content = [content, content]
    torch.save(content, path)


def unwritten(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (4000, 1000, 200), "c8", chunks=True)


def sparse_array(path):
    path.write_bytes(header((4000, 1000, 200)))
    os.truncate(path, path.stat().st_size + 4000 * 1000 * 200 * 8)


FILES = {
    "short member": (lambda path: archive(path, header((1000, 1000, 500)), bytes(64)), "'x' in .* is truncated"),
    "long header": (
        lambda path: archive(path, b"\x93NUMPY\2\0\xff\xff\xff\xff", b" " * 10**6),
        "header of 4,294,967,295",
    ),
    "cell 7.3": (cell_73, "1,000,000,000 members, and only 20,000"),
    "cell 5": (cell_5, "1,000,000,000 members, and only 20,000"),
    "diamonds": (diamonds, "a cube needs three axes"),
    "nested lists": (nested_lists, "a cube needs three axes"),
    "large HDF5": (unwritten, "not enough memory to read"),
    "large array": (sparse_array, "not enough memory to read"),
}
SETTINGS = {
    "dictionary.doppler_bins=1000000": "doppler_bins is 1,000,000, over the limit of 131,072",
    "dictionary.spatial_bins=1000000000": "spatial_bins is 1,000,000,000, over the limit",
    "dictionary.doppler_bins=100000 dictionary.spatial_bins=100000": "is 10,000,000,000, over the limit",
    "detector=median_cfar dictionary.doppler_bins=100000": "median CFAR's doppler_bins is 100,000, over the limit",
    "data.range_cells=1000000000": "samples to simulate is 100,000,000,000, over the limit",
    "radar.pulses=100000000": "samples to simulate",
    "radar.elements=100000000": "samples to simulate",
    "data.range_cells=5000000": "not enough memory for this run",
    "scene.clutter.patches=1000000000": "not enough memory for this run",
}


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    folder, commands = tmp_path_factory.mktemp("limits"), {name: name.split() for name in SETTINGS}
    for number, (name, (write, _)) in enumerate(FILES.items()):
        write(folder / f"file{number}")
        commands[name] = ["data=file", f"data.path=file{number}", "data.axes=[range,pulse,element]"]
    lines = json.dumps({name: ["detect", *arguments] for name, arguments in commands.items()})
    return json.loads(
        python(ROOT / "tests/helpers/capped.py", input=lines, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)})
    )


@pytest.mark.slow
def test_each_is_refused_in_one_line_that_names_its_limit(said):
    for name, message in (SETTINGS | {name: message for name, (_, message) in FILES.items()}).items():
        assert re.fullmatch(f"torchstap: error: .*{message}.*\n", said[name]), name
