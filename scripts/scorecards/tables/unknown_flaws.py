"""Measure UnrolledSBL beside SBL on radars with flaws that its model lacks, and on scenes far from its training.

The loss is that of `FewCellsStudy`. The interval is that of the difference within each trial.
"""

import math
from functools import partial

import torch

import torchstap as ts
from torchstap.evaluation import intervals
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import frequency_grid, steering
from torchstap.simulation import seeded_generator

PULSES = ELEMENTS = 10
CELLS, CNR_DB, PATCHES = (1, 2, 4, 10), 40, 361
DOPPLER = frequency_grid(40) + 0.5 / 40
SINES = torch.linspace(-math.pi / 2, math.pi / 2, PATCHES, dtype=torch.float64).sin()


def gaussian(generator, *shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=generator)


# Each flaw gives the responses (parts, directions, elements) to the `sines`. The parts of an echo are uncorrelated.
def patterns(size, sines, generator):
    """Each element has a pattern of its own, which ripples three times across the sky."""
    ripples = torch.cos(torch.arange(1, 4) * sines.acos()[:, None]).to(torch.complex128)
    return (steering(sines / 2, ELEMENTS) * (1 + size * ripples @ gaussian(generator, 3, ELEMENTS)))[None]


def mismatch(size, sines, generator):
    """Each channel's filter has a slope and a bend of its own over the band."""
    taps = torch.cat([torch.ones(1, ELEMENTS), size * gaussian(generator, 2, ELEMENTS) / math.sqrt(2)])
    return steering(sines / 2, ELEMENTS) * taps[:, None]


def dipoles(size, sines, generator):
    """Coupling that falls only as the distance, and so reaches across the whole array."""
    apart = (torch.arange(ELEMENTS)[:, None] - torch.arange(ELEMENTS)).abs().double()
    phase = 2 * math.pi * torch.rand((), generator=generator) - math.pi * apart
    coupling = torch.where(apart > 0, size / apart * torch.exp(1j * phase), 1)
    return (steering(sines / 2, ELEMENTS) @ coupling.T)[None]


def with_flaw(flaw, generator):
    """Cells, their covariance and the steering vectors, for the paper's ridge and gain errors."""
    gain, phase = 0.2 * torch.rand(2, ELEMENTS, generator=generator).double() - 0.1
    responses = flaw(torch.cat([SINES, SINES.new_zeros(1)]), generator) * torch.polar(1 + gain, math.pi * phase)
    patches = (steering(SINES / 2, PULSES)[:, :, None] * responses[:, :-1, None]).flatten(2).flatten(0, 1)
    covariance = 10 ** (CNR_DB / 10) / PATCHES * patches.T @ patches.conj() + torch.eye(PULSES * ELEMENTS)
    cells = gaussian(generator, max(CELLS), len(covariance)) @ torch.linalg.cholesky(covariance).T
    return cells.view(-1, PULSES, ELEMENTS), covariance, steering(DOPPLER, PULSES)[..., None] * responses[0, -1]


def simulated(scene, generator):
    drawn = scene.simulate(max(CELLS), generator=generator)
    return drawn.cube, drawn.covariance(0, torch.complex128), drawn.steering(DOPPLER, torch.zeros(1).double())


FLAWS = {
    "element patterns that differ by 1%": partial(patterns, 0.01),
    "element patterns that differ by 5%": partial(patterns, 0.05),
    "channel mismatch over the band, -40 dB": partial(mismatch, 0.01),
    "channel mismatch over the band, -25 dB": partial(mismatch, 0.056),
    "coupling across the whole array, -20 dB": partial(dipoles, 0.1),
}
SCENES = {
    "no errors": ts.Scene(gain_error=0, phase_error=0),
    "errors of 0.3 and 0.3 pi": ts.Scene(gain_error=0.3, phase_error=0.3),
    "errors of 0.5 and 0.5 pi": ts.Scene(gain_error=0.5, phase_error=0.5),
    "no clutter": ts.Scene(clutter=ts.Clutter(-30)),
    "CNR 0 dB": ts.Scene(clutter=ts.Clutter(0)),
    "CNR 10 dB": ts.Scene(clutter=ts.Clutter(10)),
    "CNR 90 dB": ts.Scene(clutter=ts.Clutter(90)),
    "discretes": ts.Scene(discretes=ts.Scatterers(0.2, 40)),
    "targets in the training cells": ts.Scene(traffic=ts.Scatterers(0.2, 10)),
    "30 dB of change along range": ts.Scene(clutter=ts.Clutter(range_slope_db=30)),
}
CASES = {name: partial(with_flaw, flaw) for name, flaw in FLAWS.items()}
CASES |= {name: partial(simulated, scene) for name, scene in SCENES.items()}


def losses_db(solver, cells, covariance, vectors):
    weights, best = (
        ts.AMF.weights(solver(cells.to(torch.complex64)), DOPPLER)[:, :, 0],
        optimum_sinr(vectors, covariance),
    )
    counted = (best > vectors.abs().square().sum((2, 3)) / 10) | (best == best.amax(1, keepdim=True))
    return ((10 * (output_sinr(weights, vectors, covariance) / best).log10() * counted).sum(1) / counted.sum(1)).numpy()


def rows(draws=40, seed=2026):
    dictionary = ts.Dictionary(PULSES, ELEMENTS)
    solvers = (
        ts.SBL(dictionary, noise_power=1.0),
        ts.UnrolledSBL.pretrained(dictionary, noise_power=1.0),
    )
    for name, draw in CASES.items():
        trials = [draw(seeded_generator(seed, trial)) for trial in range(draws)]
        cells, *truth = map(torch.stack, zip(*trials, strict=True))
        for count in CELLS:
            plain, learned = (losses_db(solver, cells[:, :count], *truth) for solver in solvers)
            row = {"case": name, "cells": count, "sbl_db": plain.mean(), "unrolled_sbl_db": learned.mean()}
            yield row | intervals.mean(learned - plain).columns("gain_db")


TABLES = {"results": rows}
