"""The tables of the manual that no study makes.

Each module is named after its folder in `experiments/`. Its `TABLES` give the rows of each file there.
"""

import os
from pathlib import Path

import torchstap as ts


def read_mountaintop() -> ts.Cube:
    if "TORCHSTAP_DATA" not in os.environ:
        raise SystemExit("Set TORCHSTAP_DATA to the folder of t38pre01v1_cpi_6.mat.")
    return ts.read_mountaintop(Path(os.environ["TORCHSTAP_DATA"]) / "t38pre01v1_cpi_6.mat")
