"""Whether fine-tuning on a measured cube has made a better detector.

A loss can fall while detection gets worse. A cube's few hundred cells also differ so much that a gain on average can
hide a loss where the clutter is strong. So each held-out stretch is judged by itself, on planted targets.
"""

import warnings

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchstap.solvers import Solver
from torchstap.support.checks import DataWarning, InputError
from torchstap.training.data.measured import MeasuredCells
from torchstap.training.data.recorded import RecordedCells
from torchstap.training.losses.detection import DetectionLoss, shortfall_db
from torchstap.training.posing import as_batch, posed_for

# New weights must gain this much on average, and lose no more than the second in any stretch. A real target's margin
# moves by a dB or two between weights that planted targets cannot tell apart, so less is not worth the change.
LEAST_GAIN_DB, MOST_LOSS_DB = 1.0, 0.25


@torch.no_grad()
def held_out_margins(model: Solver, cells: MeasuredCells | RecordedCells, judge: DetectionLoss) -> Tensor:
    """The margin of planted targets in dB, for each held-out stretch of cells, or CPI."""
    margins, device = [], model.dictionary.doppler.device
    for batch in cells.held_out_windows():
        batch = as_batch(tree_map_only(Tensor, lambda part: part.to(device), batch), model)
        with posed_for(model, batch):
            margins.append(-shortfall_db(*(level.flatten() for level in judge.levels(model, batch))))
    return torch.stack(margins).cpu()


def keep_the_better(model: Solver, start: Solver, cells: MeasuredCells | RecordedCells, judge: DetectionLoss) -> None:
    """Give `model` the weights of `start` back, with a warning, unless its own are clearly better."""
    try:
        gains = held_out_margins(model.eval(), cells, judge) - held_out_margins(start.eval(), cells, judge)
    except InputError as error:  # A cube may be too large for the detector, and not for the training.
        warnings.warn(f"the tuned weights are kept, but could not be judged: {error}", DataWarning, stacklevel=3)
        return
    if not (gains.mean() >= LEAST_GAIN_DB and gains.min() >= -MOST_LOSS_DB):
        model.load_state_dict(start.state_dict())
        message = (
            "fine-tuning did not clearly improve detection, so the starting weights are kept: on held-out cells, "
            f"planted targets gain {gains.mean():+.1f} dB on average and {gains.min():+.1f} dB in the worst stretch; "
            "the tuned weights are in checkpoints/best.ckpt"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
