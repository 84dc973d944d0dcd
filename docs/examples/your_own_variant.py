"""
A variant of your own
=====================

We write a small learned solver, train it, search for its best settings, score it beside the shipped ones, and detect
with it. The search needs the extra ``[optuna]``.
"""

# %%
# Write it
# --------
# A solver needs a constructor and ``recover``. This one is LISTA with a soft knee. After each layer it fits the gain
# of each channel by least squares. We save it as ``mine.py`` in the folder where we will work.

import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import pandas as pd

SOURCE = """
import torch
import torchstap as ts

class Lista(ts.Solver):
    joint = calibrate = True  # the snapshots shrink together, and it finds the gains

    def __init__(self, dictionary, layers=10):
        super().__init__(dictionary)
        self.log_step = torch.nn.Parameter(torch.zeros(layers))
        self.log_knee = torch.nn.Parameter(torch.linspace(1, -2, layers))

    def recover(self, x, live):
        phi, profile, fit, gain = self.dictionary, 0, 0, 1
        for step, knee in zip(self.log_step.exp(), self.log_knee.exp()):
            profile = profile + 2 * step * phi.adjoint(x / gain - fit) / phi.columns
            size = (profile.abs().square().mean(1, keepdim=True) + 1e-12).sqrt()
            profile = profile / (1 + (knee * size.mean((2, 3), keepdim=True) / size) ** 2)
            fit = phi(profile) * live[:, None, None]
            gain = ((x * fit.conj()).sum((1, 2)) + 1) / (fit.abs().square().sum((1, 2)) + 1)
            gain = (gain / gain.mean(1, keepdim=True))[:, None, None]
        return ts.solvers.Recovery(profile, gain_phase=gain[:, 0, 0])
"""

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
(folder / "mine.py").write_text(SOURCE)


def torchstap(arguments):
    """Type a command in that folder, and return what it prints."""
    program = shutil.which("torchstap", path=sysconfig.get_path("scripts")) or "torchstap"
    done = subprocess.run([program, *shlex.split(arguments)], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.replace(f"{folder.resolve()}/", "")


# %%
# Train it
# --------
# The loss is the SINR that the adaptive filter loses. A few steps on small scenes keep this example short.

RECIPE = (
    "model=custom model._target_=mine.Lista loss=sinr ranges.snapshots=[2,6] ranges.cnr_db=[20,45] "
    "steps=50 batches.steps_per_epoch=10 batches.batch_size=2 batches.held_out_batches=4"
)
print(torchstap(f"train {RECIPE} learning_rate=0.1 hydra.run.dir=first"))
shutil.copy(folder / "first/training.png", "training.png")

# %%
# Search its settings
# -------------------
# Optuna chooses each trial, and gets its validation loss back. ``report`` ranks the trials and draws their curves.

torchstap(
    f"train -m {RECIPE} hydra/sweeper=optuna hydra.sweeper.n_trials=4 hydra.sweeper.sampler.seed=0 "
    "'learning_rate=tag(log,interval(0.01,0.3))' '+model.layers=range(4,20)' hydra.sweep.dir=search"
)
print(torchstap("report search"))
shutil.copy(folder / "search/report/curves.png", "curves.png")

# %%
# Score it
# --------
# The benchmark has scenes of its own, so it also shows what the search did not see. For figures that you will quote,
# leave out ``size`` and ``compare``.

best = pd.read_csv(folder / "search/report/runs.csv").run[0]
SOLVER = f"solver=trained solver.model=mine.Lista solver.path=search/{best}/weights.pt"
print(torchstap(f"benchmark {SOLVER} size=quick compare=[sbl,jie_adm] hydra.run.dir=score"))
shutil.copy(folder / "score/report/sinr_loss.png", "sinr_loss.png")

# %%
# Detect with it
# --------------
# The simulated cube has targets in the cells 30, 64 and 97.

print(torchstap(f"detect {SOLVER} figures=false hydra.run.dir=found"))
cells = pd.read_csv(folder / "found/detections.csv").range_cell
assert set(cells[:3]) == {30, 64, 97}
scratch.cleanup()
