import subprocess
import sys
from pathlib import Path

import torch

from torchstap import JIEADM, Dictionary, LearnedDictionary, Radar, Scene
from torchstap.interference.training_cells import TrainingCells
from torchstap.preprocessing.cpi import CPI
from torchstap.simulation import seeded_generator
from torchstap.simulation.range_response import plant

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"


def simulate(snapshots=3, batch=(), pulses=6, elements=5, seed=0, dtype=torch.complex128, **scene):
    generator = seeded_generator(seed)
    return Scene(Radar(pulses, elements), **scene).simulate(snapshots, batch, generator=generator, dtype=dtype)


def simulate_on(array, snapshots=3, batch=(), pulses=6, seed=0, dtype=torch.complex64, **scene):
    generator = seeded_generator(seed)
    return Scene(Radar(pulses, array=array), **scene).simulate(snapshots, batch, generator=generator, dtype=dtype)


def scene_cube(cells, pulses, elements, targets, seed=0, pulse="plain", **scene):
    drawn = simulate(cells, (), pulses, elements, seed, torch.complex64, **scene)
    plant(drawn, targets, seeded_generator(seed, 1), pulse)
    return drawn.cube


def flawed(pulses, array, *bins, seed=0):
    """A frozen `LearnedDictionary` with random values."""
    dictionary = LearnedDictionary(Dictionary(pulses, array.elements, *bins, array=array)).requires_grad_(False)
    generator = seeded_generator(seed)
    for value in dictionary.parameters():
        value.copy_(0.1 * torch.randn(value.shape, generator=generator))
    return dictionary


def db(value):
    return 10 * torch.log10(torch.as_tensor(value)).item()


def python(*arguments, timeout=400, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def background_of(inspection, detector):
    """The model that `detector` fits to an inspected cube."""
    grid = Dictionary(*inspection.cube.shape[1:], array=inspection.cpi.array)
    return detector.fit(inspection.cpi, inspection.selection, JIEADM(grid)).background


def scanned(detector, solver, cube):
    """The statistic (range, D, S) of a cube that is taken as it is."""
    return torch.cat(list(detector.fit(CPI.of(cube), TrainingCells(), solver).rescan(cube, None)))
