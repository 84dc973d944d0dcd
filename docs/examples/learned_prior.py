"""
Your own learned prior
======================

The soft threshold is JIE-ADM's prior: it says that profiles are sparse, and no more. But clutter also lies at the
same places in neighbouring range cells. We write a prior that can learn to use this, and train it in the solver.
"""

# %%
# Write the prior
# ---------------
# A prior is a module from a profile and a threshold to a profile. The profile is complex, with the axes problem,
# snapshot, Doppler and angle.
#
# Ours measures how strong each grid point is in all snapshots together, and lets a small network scale the
# threshold by that. The last layer starts at zero, so training begins from the plain soft threshold.

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchstap as ts
from torchstap.training import SimulatedScenes, SupervisedLoss, UnrolledTraining


class SharedSupport(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def factor(self, strength):
        return self.network(strength.log1p()[..., None])[..., 0].exp()

    def forward(self, profile, threshold):
        size = profile.abs()
        threshold = threshold * self.factor(size.mean(1, keepdim=True) / threshold)
        return profile * (1 - threshold / torch.maximum(size, threshold))


# %%
# Train with it and without it
# ----------------------------
# ``shrinkage=`` puts the prior into every layer. Its weights are trained and saved with the model's own.
# The loss asks only for a good calibration and a good fit, as we want to cancel clutter with this model.


def trained(prior):
    model = ts.UnrolledJIEADM(ts.Dictionary(10, 10), layers=8, rms=30.0, shrinkage=prior)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(max_steps=100, gradient_clip_val=1.0, accelerator="cpu", **quiet)
    module = UnrolledTraining(model, SupervisedLoss(contrast=0), learning_rate=0.08)
    trainer.fit(module, SimulatedScenes(batch_size=2, held_out_batches=2))
    return model.requires_grad_(False)


torch.manual_seed(0)
prior = SharedSupport()
models = {"Soft threshold": trained(None), "Learned prior": trained(prior)}

# %%
# Test both on new scenes
# -----------------------

test = ts.Scene().simulate(10, batch=100, generator=torch.Generator().manual_seed(1))
errors_db = {}
for name, model in models.items():
    errors_db[name] = 10 * ts.calibration_error(test.gain_phase, model(test.cube).gain_phase).log10()
    print(f"{name}: median calibration error {errors_db[name].median():.1f} dB")

# %%
# See what it has learned
# -----------------------
# The prior raises the threshold where the snapshots are weak on average, and lowers it where they are strong.
# That would also remove a target that lies in one snapshot. So use such a model on training cells, with the AMF.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
strength = torch.linspace(0, 6, 100)
left.semilogy(strength, torch.ones(100), strength, prior.factor(strength))
left.set(xlabel="Mean amplitude of the snapshots, in thresholds", ylabel="Factor on the threshold")
for name, values in errors_db.items():
    right.ecdf(values, label=name)
right.set(xlabel="Calibration error (dB)", ylabel="Share of the test scenes")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("learned_prior.png")
