"""A solver as a user would write it."""

import torch

import torchstap as ts
from torchstap.solvers import Recovery


class Lista(ts.Solver):
    def __init__(self, dictionary, layers=2, noise_power=1.0, start=0.5):
        super().__init__(dictionary, noise_power)
        self.first = start / dictionary.columns
        self.steps = torch.nn.Parameter(torch.zeros(layers))

    def recover(self, x, live):
        profile = 0 * self.dictionary.adjoint(x)
        for step in self.first * self.steps.exp():
            profile = profile + step * self.dictionary.adjoint(x - self.dictionary(profile))
        done = torch.ones(len(x), dtype=torch.bool, device=x.device)
        return Recovery(profile, done.long(), done)


class Classic(ts.Solver):
    """As little as a user may write: no `noise_power`, a bare profile, and complex weights for one size of grid."""

    def __init__(self, dictionary, layers=2):
        super().__init__(dictionary)
        self.layers = layers
        self.gain = torch.nn.Parameter(torch.ones(dictionary.sizes[2:], dtype=torch.complex64) / dictionary.columns)
        self.threshold = torch.nn.Parameter(torch.full((layers,), 0.01))

    def recover(self, x, live):
        profile, residual = 0, x
        for threshold in self.threshold:
            profile = profile + self.gain * self.dictionary.adjoint(residual)
            profile = profile.sgn() * (profile.abs() - threshold).relu()
            residual = x - self.dictionary(profile)
        return profile
