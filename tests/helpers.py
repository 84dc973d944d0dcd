import subprocess
import sys
from pathlib import Path

import torch

from torchstap import Radar, Scene
from torchstap.simulation import seeded_generator

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def simulate(snapshots=3, batch=(), pulses=6, elements=5, seed=0, dtype=torch.complex128, **scene):
    generator = seeded_generator(seed)
    return Scene(Radar(pulses, elements), **scene).simulate(snapshots, batch, generator=generator, dtype=dtype)


def db(value):
    return 10 * torch.log10(torch.as_tensor(value)).item()


def python(*arguments, timeout=400, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
