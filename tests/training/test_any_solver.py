"""Training, saving and loading solvers other than `UnrolledJIEADM`."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, simulate
from tests.helpers.lista import Lista
from torchstap.training import SceneRanges, SimulatedScenes, SinrLoss, SupervisedLoss, UnrolledTraining, fit

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ts.Dictionary(6, 5)
QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}
TINY = ("radar.pulses=4", "radar.elements=4", "steps=2", "batches.held_out_batches=1", "batches.batch_size=1")


def test_a_users_solver_trains_resumes_and_loads(tmp_path):
    data, loss = SimulatedScenes(ts.Radar(6, 5), steps_per_epoch=5, held_out_batches=1), SupervisedLoss(0, 1, 0)
    model, batch = Lista(SMALL, 3, start=0.1), data.batch("test", 0)
    before = loss(model, batch)["fit"]
    fit(UnrolledTraining(copy.deepcopy(model), loss, 0.1), data, tmp_path, 5, **QUIET)
    fit(UnrolledTraining(model, loss, 0.1), data, tmp_path, 15, **QUIET)
    assert loss(model, batch)["fit"] < before - 1
    loaded = Lista.pretrained(SMALL, tmp_path / "checkpoints/last.ckpt")
    assert loaded.architecture() == {"layers": 3, "start": 0.1} and not loaded.steps.requires_grad
    assert_close(loaded(batch.x).profile, model(batch.x).profile)
    with pytest.raises(ts.InputError, match="another model"):
        fit(UnrolledTraining(Lista(SMALL, 3), loss), data, tmp_path, 20, **QUIET)


def test_the_sinr_loss_trains_unrolled_sbl_on_lines_and_other_shapes(tmp_path):
    torch.manual_seed(0)
    ranges = SceneRanges(snapshots=(1, 2), target_rate=0, flaw_rate=0.3, shape_rate=0.4)
    data = SimulatedScenes(ts.Radar(4, 4), ranges, steering=True, steps_per_epoch=12, held_out_batches=1, batch_size=2)
    model, batch = ts.UnrolledSBL(ts.Dictionary(4, 4), 3, width=2), SimulatedScenes(ts.Radar(4, 4), steering=True)
    before = SinrLoss()(model, batch.batch("test", 0))["sinr"]
    fit(UnrolledTraining(model, SinrLoss(), 0.02, warmup=2), data, tmp_path, 12, **QUIET)
    assert SinrLoss()(model, batch.batch("test", 0))["sinr"] < before - 0.02 and model.table[1].any()
    with pytest.raises(ts.InputError, match="true steering vectors"):
        SinrLoss()(model, SimulatedScenes(ts.Radar(4, 4)).batch("test", 0))


def test_every_kind_of_training_scene_can_be_simulated():
    rates = dict.fromkeys(("feature_rate", "flaw_rate", "stray_rate", "patchy_rate", "flight_rate", "shape_rate"), 0.5)
    data = SimulatedScenes(ts.Radar(4, 4), SceneRanges(snapshots=(1, 2), **rates), steering=True, batch_size=2)
    batches = [data.batch("train", index) for index in range(20)]
    assert {batch.array is None for batch in batches} == {False, True}
    assert all(torch.linalg.eigvalsh(batch.covariance).min() > 0.99 for batch in batches)


def test_weights_that_do_not_fit_say_how(tmp_path):
    Lista(SMALL).save(tmp_path / "lista.pt")
    for kind, name, options, message in [
        (ts.UnrolledSBL, tmp_path / "lista.pt", {}, "saved by Lista: .* argument 'start'"),
        (ts.UnrolledSBL, "base", {}, "saved by UnrolledJIEADM"),
        (ts.UnrolledJIEADM, "unrolled_sbl", {}, "saved by UnrolledSBL"),
        (
            ts.UnrolledSBL,
            None,
            {"layers": 3},
            r"table is \(2, 12, 3, 28\) in the file and \(2, 3, 3, 28\) here; tuning",
        ),
        (Lista, None, {}, "no weights are shipped for Lista"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            kind.pretrained(SMALL, name, **options)
    with pytest.raises(ts.InputError, match=r"nothing to learn; it has no nn\.Parameter"):
        UnrolledTraining(ts.SBL(SMALL))


def test_a_subclass_of_the_unrolled_model_keeps_its_own_parameters(tmp_path):
    class Scaled(ts.UnrolledJIEADM):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.scale = torch.nn.Parameter(torch.ones(()))

    model = Scaled(SMALL, 2)
    model.scale.data += 1
    model.save(tmp_path / "scaled.pt")
    assert Scaled.pretrained(SMALL, tmp_path / "scaled.pt").scale == 2
    assert Scaled.pretrained(SMALL, "base").scale == 1


def test_version_4_weights_open():
    model = ts.UnrolledSBL.pretrained(None, FIXTURES / "weights_v4.pt")
    assert model.architecture() == {"layers": 2, "terms": ["gains", "pulse_phases"], "width": 1}
    assert model.dictionary.sizes == (6, 5, 12, 10) and model.tuning.flatten().tolist() == [n / 64 for n in range(12)]
    assert model(simulate().cube).flaws.pulse_phase.angle().any()


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (("model=unrolled_sbl", "model.layers=2"), ("solver=unrolled_sbl", "solver.name=out/weights.pt")),
        (
            ("model=custom", "model._target_=tests.helpers.lista.Lista", "+model.layers=3"),
            ("solver=trained", "solver.model=tests.helpers.lista.Lista", "solver.path=out/weights.pt"),
        ),
    ],
    ids=["unrolled_sbl", "custom"],
)
def test_the_commands_train_and_run_it(cli, model, solver):
    assert (cli("train", *model, *TINY).folder / "training.png").exists()
    assert (cli("train", *model, *TINY, "init=out/weights.pt", out="again").folder / "weights.pt").exists()
    small = (*TINY[:2], "data.range_cells=20", "data.targets=[]", "detector=amf", "figures=false")
    assert "on torch (cpu), AMF" in cli("detect", *solver, *small, out="found").out


def test_a_class_that_is_no_solver_gets_one_line(cli):
    for model, message in (
        ("tests.helpers.lista.Lost", "tests.helpers.lista has no Lost"),
        ("pathlib.Path", "must derive from"),
    ):
        assert message in cli("detect", "solver=trained", f"solver.model={model}", "solver.path=a.pt", status=2).err
