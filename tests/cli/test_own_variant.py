"""A solver in a file in the working folder, from training to use."""

import math
import sys

import pandas as pd
import pytest
import yaml

from tests.helpers import ROOT, python
from torchstap.evaluation import merge

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = ("radar.pulses=4", "radar.elements=4")
MODEL = ("model=custom", "model._target_=mine.Classic", "batches.held_out_batches=1", "batches.batch_size=1", "steps=2")
TRAIN = (*SIZE, *MODEL)
TRAINED = ("solver=trained", "solver.model=mine.Classic", "solver.path=run/weights.pt")
OPTUNA = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=1")
CALLBACK = """
import pathlib, lightning

class Mark(lightning.Callback):
    def __init__(self, name):
        self.name = name

    def on_fit_end(self, trainer, module):
        pathlib.Path(self.name).write_text(type(trainer.optimizers[0]).__name__ + " " + type(trainer.logger).__name__)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text((ROOT / "tests/helpers/lista.py").read_text() + CALLBACK)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield
    sys.modules.pop("mine", None)


def test_the_groups_reach_lightning_and_the_weights_detect(cli, tmp_path):
    own = (
        "+callbacks.mark._target_=mine.Mark",
        "+callbacks.mark.name=marked",
        "callbacks=[early_stopping,learning_rate]",
    )
    parts = ("logger=tensorboard", "optimizer=adamw", "scheduler=plateau", "loss=detection", *own)
    folder = cli("train", *TRAIN, *parts, out="run").folder
    assert (tmp_path / "marked").read_text() == "AdamW TensorBoardLogger" and list(folder.glob("tensorboard/events*"))
    assert pd.read_csv(folder / "metrics.csv").step.tolist() == [2]
    cube = ("data.range_cells=24", "data.targets=[{range_cell:9,doppler:0.4,snr_db:30}]", "scene.clutter.cnr_db=5")
    found = cli("detect", *TRAINED, *SIZE, *cube, "scene.noise_power=1e4", "detector=amf", "figures=false").folder
    assert pd.read_csv(found / "detections.csv").range_cell[0] == 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model._target_=mine.Lost"], "cannot be imported: mine has no Lost"),
        (["model._target_=lost.Classic"], "there is no lost.py in the working folder"),
        (["model._target_=needy.Classic"], "No module named 'absent' (needy.py, line 2)"),
        (["model._target_=garbled.Classic"], "SyntaxError"),
        (["model._target_=mine"], "no class or function"),
        (["+model.layer=3"], "did you mean 'layers'"),
        (["+optimizer.lr=0.1"], "set learning_rate"),
        (["+optimizer.beta=0.1"], "did you mean 'betas'"),
        (["+callbacks.mark._target_=mine.Mark"], "missing a required argument: 'name'"),
        (["logger=custom"], "logger._target_ is needed"),
    ],
)
def test_what_does_not_fit_gets_one_line(cli, tmp_path, arguments, message):
    (tmp_path / "needy.py").write_text("\nimport absent")
    (tmp_path / "garbled.py").write_text("class (")
    (line,) = cli("train", *TRAIN, *arguments, status=2).err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    "slurm", [{}, {"NTASKS": 1}, {"NTASKS": 2}, {"NTASKS": 2, "STEP_NUM_TASKS": 2, "JOB_NAME": "bash"}]
)
def test_a_local_sweep_refuses_ddp_inside_a_slurm_job_too(cli, monkeypatch, slurm):
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert "a local sweep needs" in cli("train", "-m", *TRAIN, "trainer.devices=2", status=2).err


def test_tasks_that_srun_started_may_use_ddp_in_a_sweep(cli, monkeypatch):
    for name in ("SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"):
        monkeypatch.setenv(name, "2")
    assert "learning_rate must" in cli("train", "-m", *TRAIN, "trainer.devices=2", "learning_rate=-1", status=2).err


def test_optuna_gets_the_validation_loss_and_the_report_ranks_the_runs(cli):
    sweep = (*OPTUNA, *TRAIN, "hydra.sweeper.n_trials=2", "learning_rate=interval(0.001,0.01)")
    folder = cli("train", *sweep).folder
    best, text = yaml.safe_load((folder / "optimization_results.yaml").read_text()), cli("report", folder).out
    runs = pd.read_csv(folder / "report/runs.csv")
    assert list(runs)[:3] == ["run", "learning_rate", "validation_loss"] and len(runs) == 2
    expected = [best["best_params"]["learning_rate"], best["best_value"]]
    assert runs.iloc[0, 1:3].tolist() == pytest.approx(expected, rel=1e-4)
    assert f"{runs.run[0]}/weights.pt" in text and (folder / "report/curves.png").exists()
    assert "and not learning_rate=" in cli("train", *sweep, "hydra.sweeper.sampler.seed=2", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "column", "sign"), [("null", "sinr_loss_db", -1), ("trials", "trials", 1)])
def test_optuna_gets_a_studys_objective(cli, objective, column, sign):
    study = (
        *SIZE,
        "study=few_cells",
        "study.trials=2",
        "study.training_cells=[2]",
        "detector=amf",
        f"objective={objective}",
    )
    folder = cli("evaluate", *OPTUNA, *study, "hydra.sweeper.n_trials=2", "solver.max_iter=range(2,200)").folder
    best = yaml.safe_load((folder / "optimization_results.yaml").read_text())["best_value"]
    assert best == pytest.approx((sign * merge(folder).tables["summary"][column]).min())


def test_an_objective_that_the_study_lacks_is_named(cli):
    assert (
        "it has columns, trials, seconds"
        in cli("evaluate", *SIZE, "study=timing", "study.trials=1", "objective=pd", status=2).err
    )


@pytest.mark.slow
def test_a_diverging_trial_does_not_end_the_search(cli):
    model = (*SIZE, "model.layers=2", "steps=4", "batches.held_out_batches=1", "learning_rate=choice(0.01,1000)")
    folder = cli("train", *OPTUNA, *model, "hydra.sweeper.n_trials=4").folder
    assert yaml.safe_load((folder / "optimization_results.yaml").read_text())["best_params"] == {"learning_rate": 0.01}
    assert "training diverged" in cli("report", folder, status=1).out


@pytest.mark.slow
def test_the_report_names_failed_runs_and_reads_those_of_earlier_releases(cli):
    folder = cli("train", "-m", *TRAIN, "learning_rate=0.01,0.02,-1", status=2).folder
    for path in folder.glob("*/logs/*/hparams.yaml"):
        path.unlink()
    text = cli("report", folder, status=1).out
    assert f"Failed: job {folder / '2'}: learning_rate" in text and "did not start" not in text
    assert sorted(pd.read_csv(folder / "report/runs.csv").learning_rate) == [0.01, 0.02]


@pytest.mark.slow
def test_it_runs_in_every_study_and_each_has_an_objective(cli):
    cli("train", *TRAIN, out="run")
    studies = {
        "detection": ["study.threshold_trials=2"], "range": ["study.range_cells=24", "study.targets=2"],
        "few_cells": [], "ranking": [], "profiles": [], "timing": [], "filters": [], "false_alarms": [],
    }  # fmt: skip
    assert {*studies, "measured", "convergence"} == {path.stem for path in (ROOT / "conf/study").glob("*.yaml")}
    for study, more in studies.items():
        other = "jie_adm" if study in ("profiles", "timing") else "smi"  # Those two measure solvers.
        common = (*SIZE, *TRAINED, "detector=amf", f"compare=[own,{other}]", f"study={study}", "study.trials=1")
        report = merge(cli("evaluate", *common, *more, out=study).folder)
        assert not math.isnan(report.objective(method="own")), study
    refused = cli("evaluate", *SIZE, *TRAINED, "detector=amf", "compare=[own]", "study=convergence", status=2)
    assert "Classic cannot stop early" in refused.err


@pytest.mark.slow
def test_it_is_fine_tuned_and_studied_on_measured_data(cli, mountaintop):
    cli("train", *MODEL, "radar.pulses=16", "radar.elements=14", out="start")
    cube = ("data=mountaintop", f"data.path={mountaintop}", "experiment=fine_tune", "init=start/weights.pt")
    cli("train", *MODEL, *cube, out="run")
    study = (
        "study=measured",
        f"data.path={mountaintop}",
        "study.trials=2",
        "study.threshold_trials=2",
        "study.draws=1",
    )
    assert math.isfinite(merge(cli("evaluate", *TRAINED, *study).folder).objective())


@pytest.mark.slow
def test_a_launchers_workers_find_the_file_from_another_folder(tmp_path):
    script, sweep = (
        f"{sys.prefix}/bin/torchstap",
        ("hydra/launcher=joblib", "hydra.job.chdir=true", "hydra.sweep.dir=out"),
    )
    python(script, "train", "-m", *TRAIN, "+model.layers=1,2", *sweep, cwd=tmp_path)
    assert len(list(tmp_path.glob("out/*/weights.pt"))) == 2
