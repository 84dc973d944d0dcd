import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from torchstap.training import SceneRanges, SimulatedScenes
from torchstap.training.data import simulated
from torchstap.training.data.scenes import draw_scenes


def share(chosen):
    return chosen.double().mean().item()


def test_the_whole_field_is_drawn():
    ranges = SceneRanges((10, 60), snapshots=(1, 30), feature_rate=0.3, size_spread=1.4, few_snapshots=True)
    generator = torch.Generator().manual_seed(0)
    sizes = [ranges.draw_sizes(ts.Radar(), generator) for _ in range(300)]
    assert {radar.pulses for radar, _ in sizes} == set(range(7, 15)) and {1, 30} <= {count for _, count in sizes}
    random = np.random.default_rng(0)
    drawn = [draw_scenes(ranges, *size, 1, random)[0] for size in sizes]
    assert sum(bool(scene.jammers.amplitude.any()) for scene in drawn) / 300 == pytest.approx(0.3, abs=0.08)
    assert sum(bool(scene.ground.transmit_elements > 1) for scene in drawn) / 300 == pytest.approx(0.6, abs=0.08)


def test_a_large_batch_holds_one_scene_within_its_own_limits():
    ranges = SceneRanges(large_rate=0.4, large_pulses=(20, 24), large_elements=(3, 4), large_snapshots=(1, 2))
    data = ts.training.SimulatedScenes(ts.Radar(6, 5), ranges, batch_size=3)
    shapes = torch.tensor([data.batch("train", index).x.shape for index in range(100)])
    large = shapes[shapes[:, 0] == 1]
    assert len(large) == pytest.approx(40, abs=12) and len(large) + (shapes[:, 0] == 3).sum() == 100
    assert large.amin(0).tolist() == [1, 1, 20, 3] and large.amax(0).tolist() == [1, 2, 24, 4]


def test_each_feature_comes_at_its_rate():
    ranges = SceneRanges((10, 60), feature_rate=0.3, flaw_rate=0.2, patchy_rate=0.1, flight_rate=0.4)
    scenes, target_doppler = draw_scenes(ranges, ts.Radar(), 6, 3000, np.random.default_rng(0))
    ground, flaws, flawed = scenes.ground, scenes.flaws, 0.2 + 0.8 * 0.15
    expected = [
        (scenes.jammers.amplitude.any(1), 0.3),
        (ground.transmit_elements > 1, 0.6),
        (ground.correlation[:, 1] < 1, 0.3),
        ((ground.levels != 1).any(1), 1 - 0.7**2),
        (ground.patches <= 20, 0.1),
        (ground.depression.any(1), 0.4),
        (ground.backlobe > 0, 0.2),
        (ground.crab != 0, 0.4 + 0.6 * 0.3),
        (ground.cnr > 1e5, 0.2),
        (flaws.displacement.any(1), flawed),
        (flaws.coupling[:, 0, 1] != 0, flawed),
        ((flaws.pulse_phase != 1).any(1), flawed),
        (scenes.points.amplitude[..., 1] != 0, 0.6 * 0.175),
        (~target_doppler.isnan(), 0.3),
    ]
    assert [share(chosen) for chosen, _ in expected] == pytest.approx([rate for _, rate in expected], abs=0.03)
    assert (scenes.gain_phase.abs() - 1).abs().max() == pytest.approx(0.15, abs=0.01)
    assert scenes.gain_phase.angle().abs().max() == pytest.approx(0.15 * torch.pi, abs=0.03)


def test_a_target_is_found_at_its_labelled_doppler():
    ranges = SceneRanges(cnr_db=(-100, -100), target_rate=0.5)
    batch = SimulatedScenes(ts.Radar(6, 3), ranges, batch_size=8).batch("train", 0)
    turn = (batch.signal[:, :, 1] * batch.signal[:, :, 0].conj()).mean(2)
    assert_close(
        torch.where(turn.abs() > 1e-3, turn.angle() / (2 * torch.pi), torch.nan),
        batch.target_doppler,
        equal_nan=True,
        atol=1e-3,
        rtol=0,
    )


def test_a_large_batch_in_parts_keeps_each_truth_with_its_snapshots(monkeypatch):
    ranges = SceneRanges(feature_rate=0.4, flaw_rate=0.3, flight_rate=0.3, cnr_db=(10, 60))
    data = SimulatedScenes(ts.Radar(4, 3), ranges, steering=True, batch_size=7)
    whole = data.batch("train", 1)
    monkeypatch.setitem(simulated.PATCH_SAMPLES, True, 40_000)
    parts = data.batch("train", 1)
    assert_close((parts.covariance, parts.steering), (whole.covariance, whole.steering))
    noise = parts.x - parts.gain_phase[:, None, None] * parts.signal
    assert not parts.x.equal(whole.x) and noise.abs().square().mean() == pytest.approx(1, abs=0.15)
