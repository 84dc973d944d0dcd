"""
Training an unrolled model with Lightning
=========================================

JIE-ADM takes hundreds of iterations with fixed parameters. We unroll ten, give each its own β, τ and momentum,
and learn those from simulated scenes.
"""

# %%
# Make the model
# --------------
# ``rms`` scales each problem to one level, so that the same weights serve weak and strong clutter.
# We keep a copy of the untrained model to compare with.

import copy

import lightning
import matplotlib.pyplot as plt
import torch

import torchstap as ts
from torchstap.training import SimulatedScenes, SupervisedLoss, UnrolledTraining

dictionary = ts.Dictionary(pulses=10, elements=10)
model = ts.UnrolledJIEADM(dictionary, layers=10, learn=["beta", "tau", "momentum"], rms=30.0)
untrained = copy.deepcopy(model)

# %%
# Train it
# --------
# ``UnrolledTraining`` is a LightningModule and ``SimulatedScenes`` a DataModule, so any ``Trainer`` will do.
# The loss asks for a good calibration and a good fit.
#
# This run is short. The shipped models have 20 layers and took thousands of steps.

trainer = lightning.Trainer(
    max_steps=150,
    gradient_clip_val=1.0,
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
module = UnrolledTraining(model, SupervisedLoss(contrast=0), learning_rate=0.1)
trainer.fit(module, SimulatedScenes(held_out_batches=2))

# %%
# Test it on new scenes
# ---------------------
# The scenes are new, and so are their gain and phase errors.

test = ts.Scene().simulate(10, batch=64, generator=torch.Generator().manual_seed(1))


@torch.no_grad()
def error_db(solver):
    return 10 * ts.calibration_error(test.gain_phase, solver(test.cube).gain_phase).median().log10()


print(f"Calibration error: {error_db(untrained):.1f} dB untrained, {error_db(model):.1f} dB trained")

# %%
# See what it has learned
# -----------------------
# The left panel shows how many fixed iterations the ten layers are worth. ``model.save(path)`` keeps the weights.

iterations = [10, 20, 50, 100, 200, 500]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogx(iterations, [error_db(ts.JIEADM(dictionary, max_iter=n)) for n in iterations], "o-", label="JIE-ADM")
left.plot(10, error_db(model), "*", markersize=14, label="Trained")
left.set(xlabel="Iterations or layers", ylabel="Calibration error (dB)")
left.legend()
for name, symbol in (("beta", "β"), ("tau", "τ"), ("momentum", "Momentum")):
    right.plot(range(1, 11), model.layer_parameters()[name].detach(), "o-", label=symbol)
right.set(xlabel="Layer", ylabel="Learned value")
right.legend()
figure.savefig("train_with_lightning.png")
