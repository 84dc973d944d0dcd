"""`torchstap calibrate`."""

from pathlib import Path

from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli import build, data, unread
from torchstap.io import read_calibration
from torchstap.recordings import calibrate


def run(config: DictConfig, folder: Path) -> None:
    if config.data.source != "simulated":
        unread.refuse("scene", because="the data are not simulated")
    if config.calibration.path is None:
        unread.refuse("calibration.variable", "calibration.cpi", because="there is no calibration.path")
    data.refuse_targets(config)
    recording, section, path = data.load(config), config.calibration, folder / "dictionary.pt"
    first = recording.first()
    fitted, cells = calibrate(
        recording,
        build.dictionary(config, first.samples.shape[1], first.samples.shape[2], first.antenna),
        cells=config.cells.count,
        first_cell=config.cells.first,
        gain_phase=section.path and read_calibration(str(section.path), section.variable, section.cpi),
        progress=config.progress,
        **build.plain(config.fit),
    )
    fitted.save(path)
    plots.save(plots.dictionary_figure(fitted), folder / "dictionary", ["png"])
    used = [cell for of_cpi in cells.values() for cell in of_cpi]
    several = len(recording) > 1
    where = f"of {len(cells)} CPIs" if several else f"between {min(used)} and {max(used)}"
    print(f"From {len(used)} cells {where}: {fitted.describe()}")
    wanted = [name for name in config.fit.terms if not (several and name == "pulse_phases")]
    if dropped := [name for name in wanted if name not in fitted.terms]:
        print(f"Not borne out by held-out cells: {', '.join(dropped)}")
    print(f"Next: torchstap detect solver=sbl dictionary.path={path}, with your data")
