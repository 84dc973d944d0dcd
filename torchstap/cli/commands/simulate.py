"""`torchstap simulate`."""

from pathlib import Path

from omegaconf import DictConfig

from torchstap.cli import data, unread
from torchstap.io import write_cube
from torchstap.support.checks import InputError


def run(config: DictConfig, folder: Path) -> None:
    if config.data.source != "simulated":
        raise InputError("simulate takes data=simulated only")
    unread.refuse("data.noise_power", because="the cube's noise is scene.noise_power")
    unread.refuse("dictionary", because="nothing is solved")
    cube, path = data.simulate(config), folder / "cube.npz"
    write_cube(path, cube)
    print("Wrote {} range cells × {} pulses × {} elements to {}".format(*cube.samples.shape, path))
    print(f"Next: torchstap detect data=file data.path={path}")
