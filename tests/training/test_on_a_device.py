"""A training step never waits for its device, so a CUDA graph can replay it."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import emulated, simulate
from tests.helpers.emulated import DEVICE
from tests.helpers.lista import Classic, Lista
from torchstap import training
from torchstap.training import SceneRanges, SimulatedScenes, UnrolledTraining
from torchstap.training.divergence import Watch
from torchstap.training.posing import posed_for

pytestmark = pytest.mark.filterwarnings("ignore")
RATES = dict.fromkeys(("feature_rate", "flaw_rate", "stray_rate", "patchy_rate", "flight_rate"), 0.5)
ARRAYS = pytest.mark.parametrize("array", [None, ts.Array.circular(4)], ids=["line", "circle"])
LAYERS = partial(ts.UnrolledJIEADM, layers=2, rms=30.0, adaptive=True, learn=("beta", "tau", "momentum"))
# These draw no random numbers in a step.
REPLAYABLE = {
    "base": (LAYERS, training.SupervisedLoss(sinr=1)),
    "unrolled_sbl": (partial(ts.UnrolledSBL, layers=3, width=2), training.SinrLoss()),
    "a user's": (Lista, training.SupervisedLoss(sinr=1)),
    "held out": (partial(LAYERS, joint=True), training.HeldOutLoss()),
}
DRAWING = {
    "self-supervised": (LAYERS, training.SelfSupervisedLoss()),
    "median CFAR": (LAYERS, training.DetectionLoss()),
    "AMF": (partial(LAYERS, joint=True), training.DetectionLoss()),
    "a user's, by AMF": (Lista, training.DetectionLoss(ts.AMF())),
}


def scenes(array=None, **ranges):
    ranges = SceneRanges(snapshots=(3, 3), **RATES, **ranges)
    return SimulatedScenes(ts.Radar(5, 4, array=array), ranges, steering=True)


def both_passes(model, loss, batch):
    with posed_for(model, batch):
        total = sum(loss(model, batch).values())
    return total, *torch.autograd.grad(total, list(model.parameters()), materialize_grads=True)


@ARRAYS
def test_scenes_are_simulated_on_the_device_without_waiting(gpu, array, monkeypatch):
    data = scenes(array)
    data.batch("train", 0, DEVICE)
    gpu.reads = gpu.uploads = 0
    there, here = data.batch("train", 1, DEVICE), data.batch("train", 1)
    assert (gpu.reads, gpu.uploads) == (0, 0)
    assert [emulated.remote(part) for part in there[:-1]] == [name != "seed" for name in there._fields[:-1]]
    assert_close([there.covariance.cpu(), there.steering.cpu()], [here.covariance, here.steering])
    assert not there.x.cpu().equal(here.x)
    monkeypatch.setattr(emulated.Generator, "seed_shift", 0)
    assert_close(data.batch("train", 1, DEVICE).x.cpu(), here.x)


def test_the_loader_simulates_on_the_trainers_device(gpu):
    data = SimulatedScenes(ts.Radar(4, 3), workers=2, held_out_batches=1)
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=DEVICE), global_rank=0, world_size=1)
    loader = data.val_dataloader()
    assert loader.num_workers == 0 and loader.dataset[0].x.device == DEVICE


@ARRAYS
@pytest.mark.parametrize("name", REPLAYABLE | DRAWING)
def test_a_step_waits_for_nothing(gpu, name, array):
    make, loss = (REPLAYABLE | DRAWING)[name]
    model, data = make(ts.Dictionary(6, 4, array=array)).to(DEVICE), scenes(array)
    both_passes(model, loss, data.batch("train", 0, DEVICE))  # The first copies the constants over.
    batch = data.batch("train", 1, DEVICE)
    gpu.reads = gpu.uploads = gpu.queued = 0
    both_passes(model, loss, batch)
    assert (gpu.reads, gpu.uploads) == (0, 0) and bool(gpu.queued) == (name in DRAWING)


@pytest.mark.parametrize("windows", [False, True])
def test_a_step_on_measured_cells_waits_for_nothing(gpu, windows):
    cells = training.MeasuredCells(simulate(30, (), 5, 4).cube, 1.0, 3, windows=windows)
    loss = training.DetectionLoss() if windows else training.SelfSupervisedLoss()
    model = LAYERS(ts.Dictionary(5, 4)).to(DEVICE)
    for index in range(2):
        batch = cells.transfer_batch_to_device(cells.batch("train", index), DEVICE, 0)
        gpu.reads = gpu.uploads = 0
        both_passes(model, loss, batch)
    assert (gpu.reads, gpu.uploads) == (0, 0) and batch.x.device == DEVICE


def test_a_batch_that_a_user_has_reshaped_is_moved_whole(gpu):
    assert scenes().transfer_batch_to_device({"x": torch.ones(2)}, DEVICE, 0)["x"].device == DEVICE


@pytest.mark.parametrize("name", REPLAYABLE)
def test_neither_pass_needs_a_value(name):
    """The emulated device does not see into autograd. On the meta device, any read raises."""
    make, loss = REPLAYABLE[name]
    batch = scenes().batch("train", 0)
    batch = batch._make(part if part is None else part.to("meta") for part in batch)
    assert all(found.is_meta for found in both_passes(make(ts.Dictionary(5, 4)).to("meta"), loss, batch))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", REPLAYABLE)
def test_a_cuda_graph_replays_a_step_on_another_batch(name):
    make, loss = REPLAYABLE[name]
    model, data = make(ts.Dictionary(5, 4)).cuda(), scenes()
    held, other = (data.batch("train", index, "cuda") for index in range(2))
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        expected = [found.detach() for found in both_passes(model, loss, other)]
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        replayed = both_passes(model, loss, held)
    for place, value in zip(held[:-1], other[:-1], strict=True):
        place.copy_(value)
    graph.replay()
    assert_close(list(replayed), expected, rtol=1e-3, atol=1e-4)


def test_the_watch_keeps_the_first_symptom_until_it_is_read(gpu):
    watch, good = Watch(), torch.ones(3, device=DEVICE)
    for step, gradient, offset in [(7, good, good), (8, good, 60 * good), (9, good / 0, good), (10, good, 60 * good)]:
        watch.note(step, [good, gradient], [offset])
    assert gpu.reads == 0 and watch.read() == (8, "the parameters have run away")
    watch.note(11, [good * 1j], [])
    assert watch.read() is None


@pytest.mark.parametrize("make", [LAYERS, Classic])
@pytest.mark.parametrize("bad_step", [4, 5, 8])
def test_divergence_that_is_read_late_is_named_and_spoils_nothing(tmp_path, monkeypatch, make, bad_step):
    def spoilt(model, batch):
        factor = torch.nan if module.global_step == bad_step and model.training else 1
        return factor * training.SupervisedLoss(0, 1, 0)(model, batch)["fit"]

    monkeypatch.setattr(UnrolledTraining, "_is_free_to_read", lambda _: False)
    module = UnrolledTraining(make(ts.Dictionary(4, 4)), spoilt)
    data = SimulatedScenes(ts.Radar(4, 4), batch_size=1, steps_per_epoch=4, held_out_batches=1)
    with pytest.raises(training.DivergenceError, match=f"diverged at step {bad_step}: the gradient is not finite"):
        training.fit(module, data, tmp_path, 9, accelerator="cpu")
    assert torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["global_step"] == bad_step // 4 * 4
    assert all(weight.isfinite().all() for weight in module.parameters())
