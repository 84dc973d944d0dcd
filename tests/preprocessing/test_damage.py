"""Damaged recordings, for every kind of detector."""

from functools import partial

import pytest
import torch

import torchstap as ts
from tests.helpers import simulate
from torchstap import Clutter, DataWarning, Dictionary, Target, detect, inspect_cube
from torchstap.preprocessing.emitters import interfered_pulses
from torchstap.simulation import seeded_generator

TARGET = Target(0.3, 0, 10, 20)
scene = partial(simulate, 48, (), 10, 8, dtype=torch.complex64)
GRID = Dictionary(10, 8, 30, 24)
METHODS = {
    "cfar": (ts.JIEADM(GRID, max_iter=150), ts.MedianCFAR(spatial=0, threshold_db=15)),
    "sbl": (ts.SBL(GRID, max_iter=4, refine=1), ts.AMF(spatial=0)),
    "iaa": (ts.IAA(GRID, 4), ts.AMF(spatial=0)),
    "smi": (None, ts.SampleMatrixAMF(40)),
    "d3ls": (None, ts.D3LS(spatial=0, threshold_db=10)),
    "auto": (None, ts.AutoAMF()),
    "post_doppler": (None, ts.PostDopplerAMF()),
    "adjacent_bin": (None, ts.PostDopplerAMF(staggered=False)),
    "dpca": (None, ts.DPCA()),
}


def found_in(cube, *arguments):
    return {finding.kind: finding.value for finding in inspect_cube(cube, *arguments).findings}


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64, generator=seeded_generator(1))


def interfered(cube, pulse, power_db=20, cells=slice(None)):
    cube[cells, pulse] += 10 ** (power_db / 20) * noise(len(cube), 1)[cells] * ts.model.steering(0.27, 8).to(cube)
    return cube


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clutter": Clutter(-30)},
        {"clutter": Clutter(65, transmit_elements=16), "pulse_phase_deg": 5},
        {"clutter": Clutter(40, motion=2, texture_shape=0.3), "discretes": ts.Scatterers(0.2, 60)},
        {"clutter": Clutter(slope=0), "targets": [Target(0.2, 0.1, 60, 4)]},
        {"jammers": [ts.Jammer(0.2, 50)], "coupling_db": -15},
    ],
)
@pytest.mark.parametrize("sizes", [(48, 10, 8), (20, 5, 2), (130, 32, 4)])
def test_a_clean_cube_draws_no_warning(options, sizes):
    cube = simulate(sizes[0], (), *sizes[1:], **options).cube
    assert not found_in(cube) and not found_in(torch.view_as_complex(torch.view_as_real(cube).round()))


@pytest.mark.filterwarnings("ignore:the sparse model")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["lost", "interfered"])
def test_a_bad_pulse_is_named_once_and_the_target_found(method, kind):
    cube = scene(targets=[TARGET], gain_error=0, phase_error=0).cube
    cube = interfered(cube, 4, 30) if kind == "interfered" else cube * (torch.arange(10) != 4)[:, None]
    with pytest.warns(DataWarning) as caught:
        found = detect(cube, *METHODS[method])
    assert sum("pulses [4]" in str(warning.message) for warning in caught) == 1
    assert found.findings[0][:2] == (f"{kind}_pulses", [4]) and found.pulse_phase[4] == 0
    first = next(peak for peak in found.peaks if abs(peak.doppler) > 0.15)
    assert (first.range_cell, first.doppler, found.noise_power) == pytest.approx((20, 0.3, 1), abs=0.08)


def test_bad_pulses_of_every_kind():
    cube = interfered(interfered(simulate(60, (), 24, 8, dtype=torch.complex64).cube, 0), 13, 40, slice(10, 30))
    cube[31:33, 5] = 0
    cube[:, 20] *= 1e-3
    assert found_in(cube) == {"lost_pulses": [5, 20], "interfered_pulses": [0, 13]}


@pytest.mark.parametrize("pulses", [[0], [5], [15], [3, 4], [1, 14], [6, 9]])
@pytest.mark.parametrize("directions", [1, 8])
def test_a_loud_pulse_is_named_alone_at_any_power(pulses, directions):
    for power_db in (20, 40, 60, 80):
        options = {"clutter": Clutter(40), "pulse_phase_deg": 2, "seed": power_db, "dtype": torch.complex64}
        cube = simulate(64, (), 16, 8, **options).cube
        emitter = noise(64, len(pulses), directions) @ noise(directions, 8).roll(1, 1).conj() / directions**0.5
        cube[:, pulses] += 10 ** (power_db / 20) * emitter
        assert interfered_pulses(cube, ())[0] == tuple(pulses)


def test_the_target_is_found_beside_a_loud_pulse():
    cube = simulate(64, (), 16, 8, clutter=Clutter(40), targets=[Target(0.3, 0, 0, 30)], dtype=torch.complex64).cube
    cube[:, 5] += 1e3 * noise(64, 8)
    with pytest.warns(DataWarning, match=r"pulses \[5\]"):
        assert [peak.range_cell for peak in detect(cube, detector=ts.AutoAMF()).peaks] == [30]


def test_holes_in_too_many_pulses_cost_their_cells():
    cube = scene().cube
    cube[range(7), range(7)] = 0
    assert found_in(cube) == {"lost_pulses": [0, 1], "blanked_cells": [2, 3, 4, 5, 6]}


@pytest.mark.parametrize(("low", "high"), [(-48, 47), (-1000, 60)])
def test_clipping_and_its_share(low, high):
    values = torch.view_as_real(scene().cube).round().clamp(low, high)
    share = ((values == low) | (values == high)).float().mean().item()
    assert found_in(torch.view_as_complex(values))["clipping"] == pytest.approx(share, rel=0.5 if low < -99 else 0.01)


@pytest.mark.parametrize("factor", [2, 4])
@pytest.mark.parametrize("method", ["sbl", "auto", "cfar"])
def test_oversampled_range_gives_one_row_at_full_strength(factor, method):
    cube = scene(targets=[TARGET]).cube
    spectrum = torch.fft.fft(cube, dim=0)
    padded = torch.cat([spectrum[:24], cube.new_zeros(48 * (factor - 1), 10, 8), spectrum[24:]])
    with pytest.warns(DataWarning, match="oversampled"):
        found = detect(factor * torch.fft.ifft(padded, dim=0), *METHODS[method])
    (row,) = (peak for peak in found.peaks if abs(peak.doppler - 0.3) < 0.05 and peak.snr_db > -4)
    assert row.range_cell == 20 * factor and row.snr_db == pytest.approx(10, abs=1.5) and row.statistic_db > 25
    assert found.findings[0].value == pytest.approx(factor, rel=0.2)


def test_leakage_in_one_cell_kills_no_channel_and_hides_no_dead_one():
    cube = scene(clutter=Clutter(slope=0)).cube
    cube[2, :, 3:] += 3e3
    assert not found_in(cube)
    cube[..., 4] = noise(48, 10)
    cube[2, :, 4] += 3e3
    assert found_in(cube) == {"dead_channels": [4]}
