"""No run harms another, and no setting is ignored."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import FIXTURES, simulate
from torchstap.cli.folders import read_record

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ("radar.pulses=4", "radar.elements=4")
CUBE = (*SMALL, "data.range_cells=24", "data.targets=[]")
TRAIN = (*SMALL, "model.layers=2", "batches.steps_per_epoch=2", "batches.held_out_batches=1")
STUDY = (*SMALL, "study=few_cells", "study.training_cells=[4]")
RUNS = {
    "simulate": CUBE,
    "detect": (*CUBE, "detector=smi", "figures=false"),
    "calibrate": (*CUBE, "fit.terms=[gains]", "fit.select=false"),
    "train": (*TRAIN, "steps=2"),
    "evaluate": (*STUDY, "study.trials=10", "compare=[smi]"),
}
HOLD = "import sys, filelock; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@contextmanager
def in_use(folder):
    folder.mkdir()
    with subprocess.Popen([sys.executable, "-c", HOLD, folder / ".lock"], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        try:
            yield
        finally:
            holder.kill()


@pytest.mark.slow
@pytest.mark.parametrize("command", RUNS)
def test_the_same_settings_go_on_and_others_leave_the_folder_as_it_was(cli, command):
    folder = cli(command, *RUNS[command]).folder
    before = contents(folder)
    assert "seed (0, not 1)" in cli(command, *RUNS[command], "seed=1", status=2).err
    assert "pulses" in cli(command, *RUNS[command], "radar.pulses=-1", status=2).err
    assert f"results of torchstap {command}" in cli("check", "device=cpu", status=2).err
    assert contents(folder) == before
    cli(command, *RUNS[command])
    assert read_record(folder)["finished"] and "seed=1" not in (folder / ".hydra/overrides.yaml").read_text()


@pytest.mark.parametrize(("command", "sweep"), [("detect", []), ("train", []), ("simulate", ["-m", "seed=0,1"])])
def test_a_folder_in_use_is_refused_until_its_run_is_gone(cli, tmp_path, command, sweep):
    with in_use(tmp_path / "out"):
        assert "another run is using" in cli(command, *sweep, *RUNS[command], status=2).err
        assert not contents(tmp_path / "out")
    cli(command, *sweep, *RUNS[command])


def test_a_default_folder_is_new_within_the_same_second(cli, tmp_path, monkeypatch):
    class Stopped:
        now = staticmethod(lambda: pd.Timestamp(2000, 1, 1))

    monkeypatch.setattr("hydra.core.utils.datetime", Stopped)
    for seed in (0, 1):
        cli("simulate", *CUBE, f"seed={seed}", out=None)
    assert len(list(tmp_path.glob("outputs/simulate/2000-01-01_00-00-00*/cube.npz"))) == 2


def test_detect_replaces_neither_its_calibration_nor_the_results_of_another_cube(cli, tmp_path):
    keys = ("data=file", "data.path=cpi.npy", "data.axes=[range,pulse,element]", "detector=smi", "figures=false")
    np.save("cpi.npy", simulate(24).cube.numpy())
    folder = cli("detect", *keys).folder
    (tmp_path / "mine").mkdir()
    shutil.copy(folder / "gain_phase.csv", "mine")
    before = contents(folder) | contents(tmp_path / "mine")
    assert "calibration.path" in cli("detect", *keys, "calibration.path=out/gain_phase.csv", status=2).err
    assert "would replace it" in cli("detect", *keys, "calibration.path=mine/gain_phase.csv", out="mine", status=2).err
    np.save("cpi.npy", simulate(24, seed=1).cube.numpy())
    assert "another data.path" in cli("detect", *keys, status=2).err
    assert contents(folder) | contents(tmp_path / "mine") == before


def test_a_failed_run_leaves_its_folder_free(cli):
    folder = cli("detect", *RUNS["detect"], "detector.loading=-1", status=2).folder
    assert "loading" in (folder / "failed.txt").read_text()
    cli("detect", *RUNS["detect"])
    assert not (folder / "failed.txt").exists()


@pytest.mark.slow
def test_work_may_grow_and_not_shrink(cli):
    for command, small, large in (("train", "steps=2", "steps=4"), ("evaluate", "study.trials=10", "study.trials=20")):
        for work in (small, large):
            cli(command, *RUNS[command], work, out=command)
        assert "cannot go back" in cli(command, *RUNS[command], small, out=command, status=2).err
        cli("report", command)


def test_a_sweep_may_gain_jobs_and_report_says_how_each_has_ended(cli):
    folder = cli("detect", "-m", *RUNS["detect"], "seed=0,1").folder
    before = contents(folder)
    for other in ("seed=1,0,2", "seed=0"):
        assert "use a new folder" in cli("detect", "-m", *RUNS["detect"], other, status=2).err
    assert contents(folder) == before
    cli("detect", "-m", *RUNS["detect"], "seed=0,1,2")
    assert "did not start" not in cli("report", folder).out
    jobs = pd.read_csv(folder / "report/jobs.csv")
    assert jobs.overrides.str.extract(r"seed=(\d)")[0].tolist() == ["0", "1", "2"] and "detections" in jobs
    shutil.rmtree(folder / "2")
    (folder / "1/run.json").write_text(json.dumps(read_record(folder / "1") | {"finished": False}))
    text = cli("report", folder, status=1).out
    assert f"Incomplete: job {folder / '1'}" in text and f"Missing: job {folder / '2'}" in text


def test_version_1_of_the_record_opens():
    record = read_record(FIXTURES / "run_v1")
    assert (record["command"], record["finished"], record["settings"]["seed"]) == ("simulate", True, 3)


def test_a_study_that_release_0_3_0_began_resumes(cli, tmp_path):
    folder = shutil.copytree(FIXTURES / "begun_by_0.3.0/command", tmp_path / "out")
    blocks = contents(folder / "trials")
    assert "max_iter" in cli("evaluate", *STUDY, "compare=[sbl_amf]", "solvers.sbl.max_iter=3", status=2).err
    cli("evaluate", *STUDY, "study.trials=20", "compare=[sbl_amf,pamf]")
    assert contents(folder / "trials").items() > blocks.items()
    assert pd.read_csv(folder / "report/summary.csv").trials.tolist() == [20, 20]


def test_a_training_run_that_release_0_3_0_began_resumes(cli, tmp_path):
    folder = shutil.copytree(FIXTURES / "begun_by_0.3.0/train", tmp_path / "out")
    keys = (*TRAIN, "callbacks=early_stopping", "scheduler=plateau", "steps=6")
    assert "seed (0, not 1)" in cli("train", *keys, "seed=1", status=2).err
    assert "Resuming" in cli("train", *keys).out
    assert torch.load(folder / "checkpoints/last.ckpt")["global_step"] == 6
    assert pd.read_csv(folder / "metrics.csv").step.tolist() == [4, 6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detect solver=sbl detector=auto", "solver=sbl would have no effect, as AutoAMF uses no solver"),
        ("detect solver.beta=0.3 detector=dpca", "solver.beta=0.3 would have no effect"),
        ("detect detector.pfa=1e-4 detector.threshold_db=9", "detector.pfa=1e-4 would have no effect"),
        ("detect solver=sbl detector.order=2", "unknown key 'detector.order'"),
        ("detect calibration.cpi=1", "there is no calibration.path"),
        ("simulate data.noise_power=4", "scene.noise_power"),
        ("evaluate compare=[smi] solver=sbl", "none of the methods in compare=[smi]"),
        ("evaluate compare=[smi] solvers.sbl.max_iter=3", "none of the methods"),
        ("evaluate detector.pfa=1e-2", "study=detection does not read it"),
        ("evaluate study=few_cells detector=amf detector.training_cells=3", "does not read it"),
        ("evaluate study=timing compare=[jie_adm,smi]", "measures a solver, and 'smi' has none"),
        ("evaluate study=profiles detector=auto", "measures a solver, and 'auto' has none"),
        ("train init=base model.layers=3", "init=base defines the architecture"),
        ("train cells.snapshots=4", "the scenes are simulated"),
        ("train dictionary_rate=0.1", "nothing to learn"),
        ("train +trainer.max_steps=3", "give steps alone"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2).err
