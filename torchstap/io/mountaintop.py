"""The CPIs of the ARPA/Navy Mountaintop programme (MIT Lincoln Laboratory, 1994)."""

from pathlib import Path

import numpy as np
import torch

from torchstap.io.containers import blaming, check_size, existing_file, join_parts, list_arrays
from torchstap.io.cube import Cube
from torchstap.io.targets import KnownTarget
from torchstap.model import Radar
from torchstap.model.radar import SPEED_OF_LIGHT
from torchstap.preprocessing.clipping import clipped_share
from torchstap.preprocessing.compression import chirp, compress
from torchstap.support.checks import InputError, check_finite

# From the data sheet. The file states a spacing of 0.3448 m, but a jammer at a known bearing supports this one.
SPACING, BANDWIDTH, SAMPLE_RATE, NOISE_POWER = 0.333, 500e3, 1e6, 10**4.8
# The one public CPI, and its test target after compression.
TEST_FILE = "t38pre01v1_cpi_6.mat"
TEST_TARGET = KnownTarget(cpi=0, range_cell=146, doppler=0.25, spatial=0.117)
FIELDS = ("cpi1", "npulses", "fxmit", "pri", "tpulse", "trecord")


def read_mountaintop(path: str | Path) -> Cube:
    """The pulse-compressed CPI of a file such as t38pre01v1_cpi_6.mat, with the data sheet's noise power.

    The receiver flips Doppler: an approaching target has negative Doppler in this cube.
    """
    path = existing_file(path)
    entries = list_arrays(path, 1e9)
    if missing := [name for name in FIELDS if name not in entries]:
        raise InputError(f"{path} is not a Mountaintop file: it lacks {', '.join(missing)}; try data=file")
    check_size(path, sum(entries[name].nbytes for name in FIELDS), 1e9)
    with blaming(path):
        pulses, carrier, interval, duration, delay = (float(entries[name].load().flat[0]) for name in FIELDS[1:])
        samples = join_parts(entries["cpi1"].load()).astype(np.complex64)
        raw = torch.as_tensor(samples.reshape(int(pulses), -1, samples.shape[1])).transpose(0, 1)
    check_finite(str(path), raw)
    radar = Radar(
        pulses=int(pulses),
        elements=raw.shape[2],
        carrier=carrier,
        prf=1 / interval,
        spacing=SPACING,
        first_range=SPEED_OF_LIGHT / 2 * delay * 1e-6,
        range_spacing=SPEED_OF_LIGHT / 2 / SAMPLE_RATE,
        doppler_sign=-1,
    )
    return Cube(compress(raw, chirp(BANDWIDTH, duration, SAMPLE_RATE)), NOISE_POWER, radar, clipped=clipped_share(raw))
