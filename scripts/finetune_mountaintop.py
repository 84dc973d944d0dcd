"""Fine-tune the shipped models on Mountaintop cells away from the target, and measure what that changes.

usage: python scripts/finetune_mountaintop.py t38pre01v1_cpi_6.mat results.csv
"""

import sys
import tempfile
import warnings

import pandas as pd
import torch

from torchstap import AMF, Dictionary, MedianCFAR, UnrolledJIEADM, detect, read_mountaintop
from torchstap.training import MeasuredCells, SelfSupervisedLoss, UnrolledTraining, fit

TARGET, LOOK, STEPS = 146, 0.117, 120


@torch.no_grad()
def measure(model, cube, cells):
    """The loss on held-out cells, how often the layers blow up on them, and the target's margin."""
    batches = [cells.batch("test", index) for index in range(30)]
    row = {"unstable_share": torch.cat([model(batch.x).iterations > model.layers for batch in batches]).float().mean()}
    model.validate = False  # From here on the layers stand alone, without the fallback.
    terms = [SelfSupervisedLoss()(model, batch) for batch in batches]
    row |= {f"{name}_loss_db": torch.stack([one[name] for one in terms]).median() for name in terms[0]}
    detector = (AMF if model.joint else MedianCFAR)(spatial=LOOK, threshold_db=0)
    by_cell = detect(cube, model, detector).statistic_db.amax((1, 2))
    distance = (torch.arange(len(cube)) - TARGET).abs()
    row["margin_db"] = by_cell[distance <= 1].max() - by_cell.masked_fill(distance <= 3, -torch.inf)[8:-8].max()
    model.validate = True
    return {name: round(value.item(), 2) for name, value in row.items()}


def main(path, out):
    warnings.simplefilter("ignore")
    measured, rows = read_mountaintop(path), []
    cube = measured.samples / measured.noise_power**0.5
    cells = MeasuredCells(cube, 1.0, 6, [[130, 162]], batch_size=1, steps_per_epoch=40, held_out_batches=6)
    for name in ("base", "joint"):
        model = UnrolledJIEADM.pretrained(Dictionary(16, 14), name)
        rows.append({"model": name, "weights": "shipped", **measure(model, cube, cells)})
        with tempfile.TemporaryDirectory() as folder:
            fit(UnrolledTraining(model, SelfSupervisedLoss()), cells, folder, STEPS, accelerator="cpu")
        rows.append({"model": name, "weights": "fine-tuned", **measure(model, cube, cells)})
    pd.DataFrame(rows).to_csv(out, index=False)
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
