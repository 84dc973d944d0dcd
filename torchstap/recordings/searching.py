"""One table of the targets in a whole recording."""

import pandas as pd
import torch
from torch import Tensor

from torchstap.detection import Detector, detect, inspect_cube
from torchstap.detection.arguments import detector_for
from torchstap.io import Recording
from torchstap.recordings.tables import joined, peak_table, with_origin
from torchstap.solvers import Solver
from torchstap.support.checks import as_tensor
from torchstap.support.failures import each_sound
from torchstap.support.progress import progress_bar


def search(
    recording: Recording,
    solver: Solver | None = None,
    detector: Detector | None = None,
    *,
    gain_phase: Tensor | None = None,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> pd.DataFrame:
    """`detect` in each CPI, as the table that the command writes. A bad CPI draws a warning, and is passed over.

    Args:
        recording: With its `radar`, the rows have physical units.
        solver: As for `detect`. Its grid follows each CPI's number of pulses.
        detector: As for `detect`.
        gain_phase: A known calibration (M,).
        device: Where the cells are scored.
        progress: Show a progress bar, on a terminal.
    """

    def rows(number: int) -> pd.DataFrame:
        cube = recording.read(number)
        sized = solver and solver.for_pulses(cube.samples.shape[1])
        method = (detector or detector_for(sized)).with_radar(cube.radar)
        array = sized.dictionary.array if sized and sized.dictionary.given_array else cube.antenna
        noise_power = cube.noise_power or (sized.noise_power if sized else None)
        samples = cube.samples.to(device)
        inspection = inspect_cube(samples, noise_power, as_tensor(gain_phase), cube.clipped, array=array)
        found = detect(samples, sized, method, inspection=inspection)
        return with_origin(peak_table(found, cube, number), recording, number, cube)

    return joined(dict(each_sound(progress_bar(progress, recording.numbers, unit="CPI"), rows, recording.name)))
