import os

import pytest
import torch

from tests.helpers import python
from tests.helpers.flights import KEYS, write_flight
from torchstap import Dictionary, InputError, Scene, UnrolledJIEADM

pytestmark = pytest.mark.filterwarnings("ignore")
TINY = ("radar.pulses=4", "radar.elements=4", "steps=4", "batches.steps_per_epoch=2", "batches.held_out_batches=1")
OTHER_LOSSES = ("supervised", "self_supervised", "held_out")
SPY = """
import os, pathlib, torchstap.training

class Spy(torchstap.training.SupervisedLoss):
    def __call__(self, model, batch):
        with pathlib.Path(f"seen-{os.environ['LOCAL_RANK']}").open("a") as file:
            print(int(batch.seed), file=file) if model.training else None
        return super().__call__(model, batch)
"""


@pytest.mark.parametrize(
    ("keys", "backend"),
    [
        ([], "auto"),
        (["model.backend=torch"], "torch"),
        (["trainer.accelerator=auto"], "auto"),
        (["+model.shrinkage={_target_: torch.nn.Identity}", "steps=1499"], "auto"),
        (["+model.shrinkage={_target_: torch.nn.Identity}"], "compiled"),
    ],
)
def test_only_a_long_run_beyond_the_kernels_is_compiled(cli, monkeypatch, keys, backend):
    def refuse(module, *_, **__):
        raise InputError(f"the backend is {module.model.backend}")

    monkeypatch.setattr("torchstap.cli.commands.train.fit", refuse)
    assert f"the backend is {backend}" in cli("train", *keys, status=2).err


@pytest.mark.parametrize(("kernel_builds", "backend"), [(True, "auto"), (False, "compiled")])
def test_a_long_run_on_a_gpu_is_compiled_only_without_the_kernel(gpu, cli, monkeypatch, kernel_builds, backend):
    def refuse(module, *_, **__):
        raise InputError(f"the backend is {module.model.backend}")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("torchstap.solvers.jie_adm.backends.triton_obstacle", lambda _: None)
    monkeypatch.setattr("torchstap.solvers.jie_adm.backends.triton_builds", lambda _: kernel_builds)
    monkeypatch.setattr("torchstap.cli.commands.train.fit", refuse)
    assert f"the backend is {backend}" in cli("train", "trainer.accelerator=cuda", status=2).err


@pytest.mark.slow
def test_two_process_ddp(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    options = (
        "model.layers=3",
        "trainer.devices=2",
        "trainer.strategy=ddp",
        "loss._target_=spy.Spy",
        "hydra.run.dir=out",
    )
    python("-m", "torchstap", "train", *TINY, *options, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": "1"})
    first, second = (set((tmp_path / f"seen-{rank}").read_text().split()) for rank in (0, 1))
    assert len(first) == len(second) == 4 and not first & second
    assert UnrolledJIEADM.pretrained(Dictionary(4, 4), tmp_path / "out/weights.pt").offsets["beta"].all()
    assert (tmp_path / "out/training.png").exists()


@pytest.mark.slow
def test_ddp_resumes_with_the_batches_of_an_unbroken_run_and_needs_no_parameter_in_use(tmp_path):
    """Half of these batches are of arrays that cannot use the network of `UnrolledSBL`."""
    (tmp_path / "spy.py").write_text(SPY.replace("SupervisedLoss", "SinrLoss"))
    options = ("model=unrolled_sbl", "model.layers=2", "ranges.shape_rate=0.5", "loss._target_=spy.Spy")
    options += ("trainer.devices=2", "trainer.strategy=ddp", "scheduler=constant")

    def seen_in(folder, *steps):
        for count in steps:
            arguments = (*TINY, *options, f"steps={count}", f"hydra.run.dir={folder}")
            python("-m", "torchstap", "train", *arguments, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": "1"})
        return [(tmp_path / f"seen-{rank}").rename(tmp_path / folder / str(rank)).read_text() for rank in (0, 1)]

    assert seen_in("whole", 8) == seen_in("parts", 2, 8)


@pytest.mark.slow
def test_sweep_then_detect_with_a_checkpoint(cli):
    run = cli("train", "-m", *TINY, "model.layers=2,3", "learning_rate=0.01")
    assert [
        torch.load(path, weights_only=True)["architecture"]["layers"]
        for path in sorted(run.folder.glob("*/weights.pt"))
    ] == [2, 3]
    options = (
        "solver=unrolled",
        "solver.name=out/1/checkpoints/last.ckpt",
        "detector.threshold_db=20",
        "figures=false",
    )
    assert "UnrolledJIEADM on the fused kernel" in cli("detect", *options, out="found").out


@pytest.mark.slow
def test_spawned_workers_and_mixed_precision(tmp_path):
    code = "import multiprocessing as m; m.set_start_method('spawn'); from torchstap.cli.main import main; main()"
    options = ("model.layers=2", "batches.workers=1", "+trainer.precision=bf16-mixed", "hydra.run.dir=out")
    python("-c", code, "train", *TINY[:2], "steps=2", TINY[-1], *options, cwd=tmp_path)
    assert UnrolledJIEADM.pretrained(Dictionary(4, 4), tmp_path / "out/weights.pt").offsets["beta"].all()


def test_a_diverging_run_gets_one_line(cli):
    assert "training diverged" in cli("train", *TINY, "learning_rate=1000", status=2).err.splitlines()[-1]


@pytest.mark.parametrize("keys", [[], pytest.param(["model=unrolled_sbl"], marks=pytest.mark.slow)])
def test_it_trains_on_the_scene_that_is_named(cli, monkeypatch, keys):
    seen, simulate = [], Scene.simulate
    monkeypatch.setattr(Scene, "simulate", lambda scene, *a, **k: seen.append(scene) or simulate(scene, *a, **k))
    cli("train", *TINY, *keys, "model.layers=2", "scene=jammers", "scene.clutter.cnr_db=17")
    assert len(seen) >= 6 and {(len(scene.jammers), scene.clutter.cnr_db) for scene in seen} == {(2, 17)}
    assert "the scene is given" in cli("train", "scene=jammers", "ranges.cnr_db=[1,2]", out="other", status=2).err


@pytest.mark.parametrize("loss", ["detection", *(pytest.param(one, marks=pytest.mark.slow) for one in OTHER_LOSSES)])
def test_it_trains_on_a_recording_and_names_the_cpis_that_are_left(cli, tmp_path, loss):
    write_flight(tmp_path, 5)
    run = cli("train", *KEYS, *TINY[2:], "model.layers=2", "data.targets=targets.csv", f"loss={loss}")
    assert "data.cpis=[4,4]" in run.out
    assert UnrolledJIEADM.pretrained(Dictionary(8, 6), run.folder / "weights.pt").offsets["beta"].all()
    assert "needs one of the labels" in cli("train", *KEYS, *TINY[2:], out="other", status=2).err
