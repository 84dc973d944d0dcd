"""Fine-tune the shipped models on Mountaintop cells away from the target, and measure what that changes."""

import tempfile

import torch

from scorecards.tables import read_mountaintop
from torchstap import AMF, Dictionary, MedianCFAR, UnrolledJIEADM, detect
from torchstap.training import DetectionLoss, MeasuredCells, SelfSupervisedLoss, UnrolledTraining, fit
from torchstap.training.fine_tuning import held_out_margins

TARGET, LOOK, SEEDS = 146, 0.117, (1, 2, 3)
JUDGE = DetectionLoss(spatial=LOOK)
# The loss, its learning rate and its steps. The first is experiment=fine_tune, and the second has the default rate.
RECIPES = {"detection": (JUDGE, 0.005, 200), "self_supervised": (SelfSupervisedLoss(), 0.025, 120)}


def measure(model, cube):
    """The target's statistic and the highest one elsewhere, in dB."""
    detector = (AMF if model.joint else MedianCFAR)(spatial=LOOK, threshold_db=0)
    by_cell = detect(cube, model, detector).statistic_db.amax((1, 2))
    distance = (torch.arange(len(cube)) - TARGET).abs()
    return by_cell[distance <= 1].max().item(), by_cell.masked_fill(distance <= 3, -torch.inf)[8:-8].max().item()


def fine_tune(name, recipe, seed, cube):
    """A row for the tuned weights, which also says whether `fit` kept them."""
    loss, rate, steps = RECIPES[recipe]
    options = {"batch_size": 2, "steps_per_epoch": 50, "held_out_batches": 15, "seed": seed}
    cells = MeasuredCells(cube, 1.0, 10, [[130, 162]], windows=loss is JUDGE, **options)
    start, result = (UnrolledJIEADM.pretrained(Dictionary(16, 14), name, noise_power=1.0) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        fit(UnrolledTraining(result, loss, rate), cells, folder, steps, judge=JUDGE, accelerator="cpu")
        tuned = UnrolledJIEADM.pretrained(Dictionary(16, 14), f"{folder}/checkpoints/best.ckpt", noise_power=1.0)
    gains = held_out_margins(tuned, cells, JUDGE) - held_out_margins(start, cells, JUDGE)
    kept = not torch.equal(result.offsets["beta"], start.offsets["beta"])
    row = {"planted_gain_db": gains.mean().item(), "worst_stretch_db": gains.min().item(), "kept": kept}
    return row | dict(zip(("target_db", "rival_db"), measure(tuned, cube), strict=True))


def results():
    measured, rows = read_mountaintop(), []
    cube = measured.samples / measured.noise_power**0.5
    for name in ("base", "joint"):
        target, rival = measure(UnrolledJIEADM.pretrained(Dictionary(16, 14), name, noise_power=1.0), cube)
        rows.append({"model": name, "loss": "none", "target_db": target, "rival_db": rival})
        for recipe in RECIPES:
            rows += [{"model": name, "loss": recipe, "seed": s, **fine_tune(name, recipe, s, cube)} for s in SEEDS]
    return [row | {"margin_db": row["target_db"] - row["rival_db"]} for row in rows]


TABLES = {"results": results}
