"""Cubes that were processed before they came, or that hold more than ground and targets."""

import math

import numpy as np
import pytest
import torch
from scorecards.recordings import HARD, ROUTINE, TAPERS, UNFORESEEN, Recording, recorded, without_mean
from scorecards.scenes import FLAT, FLAWS, case_of

import torchstap as ts
from tests.helpers import simulate
from torchstap.detection.targets.rows import lies_at
from torchstap.preprocessing.delays import aligned, channel_delays
from torchstap.preprocessing.noise import snapshot_noise
from torchstap.preprocessing.pulses import find_breaks, removed_bins, removed_directions

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
SMALL, FLAWED = ts.Scene(ts.Radar(8, 4), ts.Clutter(40)), ts.Scene(ts.Radar(16, 8), ts.Clutter(40), **FLAWS)
DETECTOR = ts.ParametricAMF(spatial="all", pfa=1e-7)


def outcome(kind, scene=FLAT, seed=0, detector=DETECTOR):
    """How many targets were missed, how many rows are false, and the findings by their kind."""
    case = recorded(scene, seed, (ROUTINE | HARD | UNFORESEEN)[kind])
    found, radar = ts.detect(case.cube, detector=detector), scene.radar
    hits = sum(
        any(lies_at(row, round(cell), *place, radar.pulses, radar.antenna) for row in found.peaks)
        for cell, *place in case.targets
    )
    return len(case.targets) - hits, len(found.peaks) - hits, {finding.kind: finding for finding in found.findings}


@pytest.mark.parametrize(
    ("kind", "named"),
    [
        ("as recorded", set()),
        ("mean removed", {"removed_doppler"}),
        ("bins zeroed", {"removed_doppler"}),
        ("mean removed, then rounded", {"removed_doppler"}),
        ("taper", {"pulse_gains"}),
        ("gain jitter", {"pulse_gains"}),
        ("gain switched", {"pulse_gains"}),
        ("mean removed, then taper", {"pulse_gains", "removed_doppler"}),
        ("dropped pulse", {"breaks"}),
        ("spikes", {"spikes"}),
        ("blade flashes", {"spikes"}),
        ("late channels", {"late_channels", "blanked_cells"}),
    ],
)
@pytest.mark.parametrize(("scene", "seed"), [(SMALL, 7), (FLAWED, 0)], ids=["small", "flawed"])
def test_it_gives_the_targets_alone_and_names_what_it_undid(kind, named, scene, seed):
    missed, false, findings = outcome(kind, scene, seed)
    assert (missed, false, set(findings)) == (0, 0, named)


@pytest.mark.parametrize("scene", [SMALL, FLAWED], ids=["small", "flawed"])
def test_joined_bursts_keep_nine_targets_in_ten(scene):
    detector = ts.ParametricAMF(spatial="all", pfa=1e-6)
    missed, false, findings = zip(*(outcome("joined bursts", scene, seed, detector) for seed in range(10)), strict=True)
    assert sum(missed) <= 3 and sum(false) < 5
    assert all(one["breaks"].value == [scene.radar.pulses // 2] and "interfered_pulses" not in one for one in findings)


@pytest.mark.parametrize("seed", range(len(TAPERS)), ids=str)
def test_every_taper_is_divided_out_and_no_pulse_is_blamed(seed):
    one = Recording(FLAT, seed)
    inspection, taper = ts.inspect_cube(torch.tensor(one.taper() * one.cube())), one.taper()[:, 0]
    heard = taper > 1e-9
    assert inspection.repairs.level[heard].numpy() == pytest.approx(taper[heard] / taper.max(), rel=0.1)
    assert inspection.cpi.missing == tuple(np.flatnonzero(~heard)) and inspection.noise_power == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "bins"), [("mean removed, then taper", [0]), ("bins zeroed, then taper", [-1, 0, 1])])
@pytest.mark.parametrize("seed", [0, 1, 2], ids=TAPERS[:3])
def test_a_taper_does_not_hide_the_bins_that_went_before_it(kind, bins, seed):
    missed, false, findings = outcome(kind, ts.Scene(ts.Radar(64, 6), ts.Clutter(40)), seed)
    assert (missed, findings["removed_doppler"].value) == (0, bins)
    assert false <= outcome("as recorded", ts.Scene(ts.Radar(64, 6), ts.Clutter(40)), seed)[1]


@pytest.mark.parametrize("scene", ["paper", "motion", "crab", "forward", "transmit", "jammers", "discretes"])
def test_a_taper_alone_makes_no_hole_in_the_spectrum(scene):
    assert not removed_directions(case_of("clutter", scene, 0).cube * torch.hann_window(10, False)[:, None]).numel()


def test_a_repeated_pulse_is_no_doppler_bin():
    missed, _, findings = outcome("repeated pulse")
    assert not missed and findings and "removed_doppler" not in findings


@pytest.mark.parametrize("size", [(32, 6), (64, 12)])
def test_behind_a_pulse_canceller_the_noise_is_that_of_the_median_doppler(size):
    """The canceller's gain is 4 sin²(πf), whose median is 2."""
    scene = ts.Scene(ts.Radar(*size), ts.Clutter(40))
    assert 1 < ts.estimate_noise_power(recorded(scene, 0, HARD["two-pulse canceller"]).cube) < 2.5
    assert outcome("two-pulse canceller", scene) == (0, 0, {})


@pytest.mark.parametrize(("pulses", "elements", "cells"), [(32, 6, 24), (64, 12, 100), (128, 4, 100)])
@pytest.mark.parametrize("slope", [0, 0.3, 1])
def test_clutter_that_leaks_into_every_doppler_is_not_taken_for_such_noise(pulses, elements, cells, slope):
    cube = simulate(cells, (), pulses, elements, clutter=ts.Clutter(70, slope=slope, motion=2)).cube
    assert ts.estimate_noise_power(cube) < 1.3


@pytest.mark.parametrize("seed", [0, 2, 9, 13])
def test_a_flash_in_the_middle_of_eight_pulses_is_replaced(seed):
    missed, false, findings = outcome("blade flashes", SMALL, seed)
    assert (missed, false, findings["spikes"].value) == (0, 0, [35, 65])


@pytest.mark.parametrize("seed", [0, 1, 3, 15])
def test_the_nearest_cell_of_a_quick_flight_holds_no_spikes(seed):
    assert not ts.inspect_cube(case_of("short cubes", "quick flight", seed).cube).repairs.spikes.any()


def test_a_break_in_a_cube_too_small_for_an_autoregression_keeps_its_data():
    cube = torch.tensor(Recording(SMALL, 0).cube(np.array([0, 1, 2, 3, 20, 21, 22, 23])))[:8]
    inspection = ts.inspect_cube(cube, 1.0)
    assert inspection.cube.isfinite().all() and not inspection.cpi.missing
    torch.testing.assert_close(inspection.cube[:, :4] * inspection.repairs.level[:4, None], cube[:, :4])


def test_the_doppler_of_a_target_comes_from_all_of_four_bursts():
    one = Recording(ts.Scene(ts.Radar(32, 6), ts.Clutter(40)), 1, sinr_db=30)
    found = ts.detect(torch.tensor(one.cube(np.arange(32) + np.repeat([0, 3, 20, 31], 8))), detector=DETECTOR)
    assert found.findings[0][:2] == ("breaks", [8, 16, 24])
    for row, (cell, doppler, _) in zip(sorted(found.peaks), one.targets, strict=True):
        assert row.range_cell == cell and abs(math.remainder(row.doppler - doppler, 1)) < 0.5 / 32


@pytest.mark.parametrize("pulse", [1, 2, 8, 14, 15])
def test_a_break_is_found_wherever_it_lies(pulse):
    cube = Recording(FLAWED, pulse).cube(np.delete(np.arange(17), pulse))
    assert find_breaks(torch.tensor(cube) * torch.hamming_window(16, False)[:, None] ** (pulse == 8)) == (pulse,)
    assert not ts.inspect_cube(torch.tensor(cube)).cpi.missing


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_removed_directions_are_the_bins_that_were_zeroed(scale):
    spectrum = torch.fft.fft(scale * simulate(30, (), 12, 3, dtype=torch.complex64).cube, dim=1)
    assert not removed_directions(spectrum).numel()
    spectrum[:, [0, 3, -1]] = 0
    found = removed_directions(torch.fft.ifft(spectrum, dim=1))
    tones = np.exp(2j * np.pi * np.outer(np.arange(12), [0, 3, -1]) / 12) / 12**0.5
    assert (found @ found.mH).numpy() == pytest.approx(tones @ tones.conj().T, abs=1e-4)
    assert removed_bins(found) == [-1, 0, 3]


def test_a_strong_target_has_no_ghost_where_the_mean_was():
    cube = simulate(64, (), 16, 8, targets=[ts.Target(0.2, -0.3, 40, 30)]).cube
    assert [row.range_cell for row in ts.detect(cube - cube.mean(1, keepdim=True), detector=DETECTOR).peaks] == [30]


def test_only_the_spikes_are_replaced_and_by_what_lay_under_them():
    cube = simulate(64, (), 16, 8, clutter=ts.Clutter(40), targets=[ts.Target(0.3, 0, 30, 9)]).cube
    spiky, places = cube.clone(), [[5, 0], [20, 7], [21, 9], [40, 3], [40, 15]]
    for cell, pulse in places:
        spiky[cell, pulse, pulse % 8 :] += 300
    inspection = ts.inspect_cube(spiky)
    assert inspection.repairs.spikes.nonzero().tolist() == places
    assert inspection.findings[0][:2] == ("spikes", [5, 20, 21, 40])
    assert (inspection.cube - cube)[20:22].abs().max() < 8 and torch.equal(inspection.cube[22:40], cube[22:40])


def test_a_spike_beside_a_cell_with_a_target_and_a_spike_is_replaced():
    assert ts.inspect_cube(case_of("32 × 12", "spikes", 1001).cube).repairs.spikes[20:22].sum(1).tolist() == [1, 1]


@pytest.mark.parametrize(("level", "seed"), [(10, 4), (10, 7), (10, 11), (10, 19), (60, 2000), (60, 2009)])
def test_a_target_that_crosses_cells_is_no_row_of_flashes(level, seed):
    assert not ts.inspect_cube(case_of("moving targets", f"{level} dB", seed).cube).findings


@pytest.mark.parametrize("seed", [5, 1001, 1009])
def test_pulses_at_one_end_are_not_blamed_for_a_poor_prediction(seed):
    assert not ts.inspect_cube(case_of("flights", "ambiguous", seed).cube).cpi.missing


def test_delays_are_measured_to_a_tenth_of_a_sample_and_whole_ones_taken_back():
    cube, delays = simulate(80, (), 12, 6).cube, torch.tensor([0.0, 0, 3, 3, 0.4, 1]).double()
    turns = torch.exp(-2j * torch.pi * torch.fft.fftfreq(80)[:, None, None] * delays)
    late = torch.fft.ifft(torch.fft.fft(cube, dim=0) * turns, dim=0)
    assert channel_delays(late).tolist() == pytest.approx(delays.tolist(), abs=0.11) and not channel_delays(cube).any()
    back = aligned(late, delays)
    torch.testing.assert_close(back[:77, :, :4], cube[:77, :, :4], atol=1e-3, rtol=0)
    assert not back[77:].any()
    finding = ts.inspect_cube(late[..., :4]).findings[0]
    assert finding.value == [2, 3] and "channels [2, 3] by 3 samples" in finding.message


@pytest.mark.parametrize("dead", [0, 2])
def test_a_dead_channel_hides_no_delay(dead):
    cube = simulate(80, (), 12, 6).cube
    cube[..., 4:] = cube[..., 4:].roll(1, 0)
    cube[..., dead] = simulate(80, (), 12, 1, seed=1, clutter=ts.Clutter(-60)).cube[..., 0]
    assert channel_delays(cube).tolist() == [0, 0, 0, 0, 1, 1]


def test_the_noise_of_whole_snapshots_does_not_depend_on_the_order_of_the_pulses():
    cube = 3 * simulate(100, (), 16, 8, clutter=ts.Clutter(40)).cube[:, torch.arange(16) * 7 % 16]
    assert 9 < snapshot_noise(cube) < 16


@pytest.mark.parametrize(
    ("kind", "named", "cells"),
    [
        ("rain", "sensitivity", {33, 38}),
        ("sea", "residue", {30, 60}),
        ("not compressed", "residue", {24, 54, 84}),
        ("two intervals", "uneven_pulses", {8}),
        ("three-pulse canceller", "sensitivity", {10, 50, 90}),
    ],
)
def test_what_it_cannot_mend_is_named_with_its_place(kind, named, cells):
    findings = outcome(kind, seed=2)[2]
    assert cells <= set(findings[named].value) and not {"array", "calibration"} & set(findings)


@pytest.mark.parametrize("seed", [2006, 2008, 2009])
def test_an_offset_in_each_channel_is_no_convoy(seed):
    found = ts.detect(case_of("unforeseen", "offset in each channel", seed).cube, detector=DETECTOR)
    assert sorted(row.range_cell for row in found.peaks) == [20, 50, 80]


def test_inverted_pulses_warn_that_the_dopplers_may_be_off():
    assert "pulse_phases" in outcome("every fourth pulse inverted")[2]
    assert not outcome("acceleration")[2]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_channel_that_follows_from_the_others_is_left_out(dtype):
    cube = simulate(100, (), 16, 8, dtype=dtype, clutter=ts.Clutter(40), targets=[ts.Target(-0.3, 0.3, 0, 40)]).cube
    for changed, channel in ((cube - cube.mean(2, keepdim=True), 7), (cube[..., [0, 1, 2, 2, 4, 5, 6, 7]], 3)):
        found = ts.detect(changed, detector=DETECTOR)
        assert found.findings[0][:2] == ("redundant_channels", [channel])
        assert [row.range_cell for row in found.peaks] == [40]
        assert ts.estimate_noise_power(changed) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_land_beyond_a_coast_is_no_blind_patch():
    cube = case_of("median CFAR", "in turn", 3000).cube
    assert not ts.detect(cube, ts.JIEADM(ts.Dictionary(*cube.shape[1:]))).findings


def test_a_strong_convoy_beside_the_ridge_is_listed():
    assert outcome("slow convoy", seed=3)[:2] == (0, 0)


@pytest.mark.parametrize(("size", "channels"), [(2, 8), (4, 6)])
def test_a_line_of_sub_arrays_draws_no_warning(size, channels):
    scene = ts.Scene(ts.Radar(16, size * channels), ts.Clutter(40))
    cube = scene.simulate(100, generator=torch.Generator().manual_seed(0)).cube.unflatten(2, (channels, size)).sum(3)
    assert not ts.detect(cube, detector=ts.AutoAMF()).findings


def test_on_mountaintop_the_target_stays_first_without_the_mean(mountaintop):
    cube = without_mean(ts.read_mountaintop(mountaintop).samples.numpy())
    found = ts.detect(cube, detector=ts.AutoAMF(spatial=0.117))
    by_cell = found.statistic_db.amax((1, 2))
    assert found.peaks[0].range_cell == 146 and by_cell[146] - by_cell[(torch.arange(304) - 146).abs() > 3].max() > 13
