"""Measure the solvers on flawed arrays with a learned dictionary, on other shapes of array, and on Mountaintop."""

import math
from functools import partial

import torch

import torchstap as ts
from scorecards.tables import read_mountaintop
from torchstap.interference.metrics import optimum_sinr, sinr_loss
from torchstap.model import frequency_grid
from torchstap.model.directions import unit_vectors
from torchstap.model.steering import wrap
from torchstap.simulation import seeded_generator

FLAWS = {
    "none": {},
    "coupling": {"coupling_db": -20},
    "positions": {"position_error": 0.02},
    "phase_noise": {"pulse_phase_deg": 2},
    "all_flaws": {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2},
}
SHAPES = {
    "planar 4 x 3": ts.Array.planar(4, 3),
    "circle of 12": ts.Array.circular(12),
    "line of 8 with gaps": ts.Array.linear([0, 1, 2, 4, 7, 8, 10, 11]),
    "line of 8 with wide gaps": ts.Array.linear([0, 1, 4, 6, 9, 11, 14, 15]),
}
# Side-looking, with the ground some 19° down.
FLIGHT = ts.Flight(height=3000, speed=100, first_range=9000, range_spacing=15)
DOPPLER, TARGET_SINR_DB = frequency_grid(50), 22
joint = partial(ts.UnrolledJIEADM.pretrained, name="joint")


def db(values):
    return 10 * math.log10(sum(values) / len(values))


def loss(weights, drawn, look, cell=0):
    """Against the clairvoyant filter, as a mean over the Dopplers at which that keeps half of the SNR."""
    steering, covariance = drawn.steering(DOPPLER, look), drawn.covariance(cell, torch.complex128)
    outside = optimum_sinr(steering, covariance) >= steering[0].abs().square().sum() / 2
    return sinr_loss(weights, steering, covariance)[..., outside].mean().item()


def flaws(trials=30, seed=2026):
    """The dictionary is fitted to 32 cells, and the solvers are given others."""
    cases = [(name, settings, ts.Array.linear(10)) for name, settings in FLAWS.items()]
    for name, settings, array in [*cases, ("all_flaws, planar 4 x 3", FLAWS["all_flaws"], SHAPES["planar 4 x 3"])]:
        scene, look = ts.Scene(ts.Radar(array=array), ts.Clutter(40), **settings), array.sky.at(torch.zeros(1).double())
        found, kept, cubes = {}, [], trials if array.uniform else math.ceil(trials / 3)
        for trial in range(cubes):
            drawn = scene.simulate(72, generator=seeded_generator(seed, trial))
            nominal, cells = ts.Dictionary(10, array.elements, array=array), drawn.cube[32:]
            fitted = ts.calibrate_dictionary(nominal, drawn.cube[:32])
            kept.append("+".join(fitted.terms))
            for learned, dictionary in enumerate((nominal, fitted)):
                for solver, count in ((ts.SBL, 2), (ts.SBL, 10), (ts.JIEADM, 10)):
                    weights = ts.AMF.weights(solver(dictionary)(cells.unflatten(0, (-1, count))[:4]), DOPPLER)
                    found.setdefault((solver.__name__, count, learned), []).append(loss(weights[:, :, 0], drawn, look))
                detector = ts.AutoAMF(2, learn_dictionary=bool(learned))
                inspection = ts.inspect_cube(drawn.cube, array=array)
                filters = detector.fit(inspection.cpi, inspection.selection, ts.JIEADM(nominal))
                weights = filters.weights(torch.arange(4, 72, 9), DOPPLER, look)
                found.setdefault(("AutoAMF", 2, learned), []).append(loss(weights[:, :, 0], drawn, look))
        usual = max(set(kept), key=kept.count)
        for method, count in dict.fromkeys(key[:2] for key in found):
            nominal, learned = (found[method, count, which] for which in (0, 1))
            yield {"scene": name, "method": method, "cells": count, "nominal_db": db(nominal)} | {
                "learned_db": db(learned),
                "worst_db": db([min(learned)]),
                "usual_terms": usual,
                "share_with_them": kept.count(usual) / cubes,
                "cubes": cubes,
            }


def shapes(trials=30, seed=2026):
    for name, array in SHAPES.items():
        scene = ts.Scene(ts.Radar(array=array), flight=FLIGHT)
        row, drawn = {"array": name}, scene.simulate(10, trials, generator=seeded_generator(seed))
        ground = -FLIGHT.depression(torch.tensor(FLIGHT.first_range)).rad2deg().item()
        for grid, seen in (("view", array), ("ring", array.within(elevation_deg=ground))):
            dictionary = ts.Dictionary(10, array.elements, array=seen)
            for solver, make in (("jie_adm", ts.JIEADM), ("joint", joint), ("sbl", ts.SBL)):
                solution = make(dictionary)(drawn.cube)
                errors = ts.calibration_error(drawn.gain_phase, solution.gain_phase, array)
                weights = ts.AMF.weights(solution, DOPPLER, azimuth_deg=0.0, elevation_deg=ground)[:, :, 0]
                each = [drawn.map(lambda part, trial=trial: part[trial]) for trial in range(trials)]
                losses = [loss(w, one, unit_vectors([0.0], ground), 5) for w, one in zip(weights, each, strict=True)]
                row |= {
                    f"{solver}_{grid}_calibration_db": db([errors.median()]),
                    f"{solver}_{grid}_loss_db": db(losses),
                }
        counts = torch.tensor([_detect(scene, seeded_generator(seed, 1, trial)) for trial in range(trials)]).mean(0)
        yield row | dict(zip(("pd", "false_rows", "announced_rows", "warned"), counts.tolist(), strict=True))


def _detect(scene, generator, targets=6, cells=96):
    """Targets lie within 60° of broadside and up to 40° down, wherever the clairvoyant filter loses under 10 dB.

    One is found by a row in its cell, within half a resolution cell in Doppler and a quarter of a beam in direction.
    """
    drawn, array, planted = scene.simulate(cells, generator=generator), scene.radar.array, []
    for cell in range(cells // targets // 2, cells, cells // targets):
        doppler, azimuth, elevation = torch.rand(3, 50, generator=generator).double() - 0.5
        looks = unit_vectors(120 * azimuth, 40 * elevation - 20)
        steering = drawn.steering(doppler, looks)
        sinr = optimum_sinr(steering, drawn.covariance(cell, torch.complex128))
        chosen = int((sinr > 0.1 * steering[0].numel()).nonzero()[0])
        drawn.cube[cell] += ((10 ** (TARGET_SINR_DB / 10) / sinr[chosen]).sqrt() * steering[chosen]).to(drawn.cube)
        planted.append((cell, doppler[chosen], looks[chosen]))
    found = ts.detect(drawn.cube, detector=ts.AutoAMF(), array=array)
    hits = sum(
        any(
            row.range_cell == cell
            and wrap(row.doppler - doppler).abs() < 0.5 / scene.radar.pulses
            and array.sky.apart(look.new_tensor(row.direction), look) < 0.25
            for row in found.peaks
        )
        for cell, doppler, look in planted
    )
    return hits / targets, len(found.peaks) - hits, found.expected_false_alarms, bool(found.findings)


def mountaintop():
    """The target's margin in `detect`, with dictionaries fitted to three stretches that do not hold it."""
    cube = read_mountaintop()
    nominal = ts.Dictionary(16, 14, array=cube.radar.antenna)
    dictionaries = {"nominal": nominal, "nominal, twice as fine": nominal.with_grid(160, 140)}
    for first in (60, 165, 230):
        dictionaries[f"cells {first} to {first + 63}"] = ts.calibrate_dictionary(nominal, cube.samples[first:][:64:2])
    for name, dictionary in dictionaries.items():
        row = {"dictionary": name, "terms": dictionary.describe() if hasattr(dictionary, "terms") else ""}
        methods = {"jie_adm": ts.JIEADM, "base": ts.UnrolledJIEADM.pretrained, "joint_amf": joint, "sbl_amf": ts.SBL}
        for method, make in methods.items():
            detector = (ts.AMF if method.endswith("amf") else ts.MedianCFAR)(spatial=0.117, threshold_db=100)
            found = ts.detect(cube.samples, make(dictionary, noise_power=cube.noise_power), detector)
            statistic, distance = found.statistic_db[8:-8, :, 0], (torch.arange(8, len(cube.samples) - 8) - 146).abs()
            target = statistic[distance <= 1][:, wrap(found.doppler - 0.25).abs() <= 0.5 / 16].max()
            row[f"{method}_margin_db"] = (target - statistic[distance > 3].max()).item()
        yield row


TABLES = {"flaws": flaws, "shapes": shapes, "mountaintop": mountaintop}
