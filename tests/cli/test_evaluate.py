import json
import shutil

import pandas as pd
import pytest
import yaml

from tests.helpers import ROOT
from tests.helpers.flights import KEYS, write_flight
from torchstap import Dictionary, UnrolledJIEADM, UnrolledSBL
from torchstap.plots import study_figures

SMALL = ("radar.pulses=4", "radar.elements=4", "scene.clutter.patches=19")
TINY = (*SMALL, "solver.max_iter=10", "study.trials=20", "study.threshold_trials=10")
OPTIONS = sorted(path for path in (ROOT / "conf").glob("*/*.yaml"))


def summary(folder):
    return pd.read_csv(folder / "report/summary.csv").drop(columns="seconds_per_trial")


@pytest.mark.slow
@pytest.mark.parametrize("path", OPTIONS, ids=lambda path: f"{path.parent.name}={path.stem}")
def test_every_config_composes(cli, path):
    group = path.parent.name
    command = "evaluate" if group in ("study", "experiment") else "detect"
    for_training = group in ("model", "loss", "optimizer", "scheduler", "logger", "callbacks")
    command = "train" if for_training or "torchstap train" in path.read_text() else command
    assert yaml.safe_load(cli(command, f"{group}={path.stem}", "--cfg", "job", "--resolve").out)["command"] == command


@pytest.mark.slow
def test_launchers_give_the_same_results(cli, tmp_path):
    expected = summary(cli("evaluate", *TINY).folder)
    sweep = ("-m", *TINY, "shards=2", "shard=0,1")
    for launcher in ("basic", "joblib", "submitit_local"):
        cli("evaluate", *sweep, f"hydra/launcher={launcher}", out=launcher)
        cli("report", launcher)
        pd.testing.assert_frame_equal(summary(tmp_path / launcher), expected, rtol=2e-3)


@pytest.mark.slow
def test_report_labels_variants_and_names_failed_and_missing_jobs(cli):
    folder = cli("evaluate", "-m", *TINY, "solver.beta=0.1,0.2,-1,0.3", status=2).folder
    shutil.rmtree(folder / "3")
    text = cli("report", folder, status=1).out
    assert f"Failed: job {folder / '2'}: beta must be" in text and f"Missing: job {folder / '3'}" in text
    assert summary(folder).method.tolist() == ["jie_adm (solver.beta=0.1)", "jie_adm (solver.beta=0.2)"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "method", "figure"),
    [
        ("profiles", "adm", "profiles"), ("run_time", "adm", "run_time"), ("filters", "smi", "pattern"),
        ("false_alarms", "smi", "false_alarms"), ("roc", "smi", "roc"), ("scenes", "smi", "sinr_loss_0.36"),
        ("training_cells", "smi", "calibration"), ("ranking", "staggered", "mdv"),
        ("convergence", "base_amf", "convergence"),
    ],
)  # fmt: skip
def test_each_kind_of_study_runs(cli, experiment, method, figure):
    folder = cli("evaluate", f"experiment={experiment}", f"compare=[{method}]", *SMALL).folder / "report"
    assert (folder / f"{figure}.png").exists() and (folder / f"{figure}.pdf").exists()


def test_the_range_study_draws_the_loss_over_range_and_doppler(cli):
    small = ("study=range", "study.range_cells=24", "study.targets=2", "study.trials=1", "radar.pulses=6")
    folder = cli("evaluate", *small, "radar.elements=4", "scene=crabbed", "detector=pamf").folder / "report"
    assert (folder / "range_doppler.png").exists() and -6 < pd.read_csv(folder / "summary.csv").sinr_loss_db[0] < 0


def test_the_measured_study_ranks_the_true_target_first(cli, mountaintop):
    options = (
        "compare=[joint_amf]",
        "study.trials=2",
        "study.threshold_trials=2",
        "~cases",
        "+cases={}",
        "scene.phase_error=0",
    )
    folder = cli("evaluate", "experiment=mountaintop", f"data.path={mountaintop}", *options).folder
    assert pd.read_csv(folder / "report/margin.csv").margin_db.item() > 0


def test_a_users_names_stay_text(cli, tmp_path):
    names = ["run_$a_b_c$", "=1+1", "-10", "@a\\$"]
    (path := tmp_path / "mine/experiment/mine.yaml").parent.mkdir(parents=True)
    path.write_text("# @package _global_\n" + yaml.safe_dump({"cases": {name: {} for name in names}}, sort_keys=False))
    folder = cli("evaluate", "experiment=mine", "--config-dir", "mine", *TINY).folder
    assert summary(folder).case.unique().tolist() == ["run_$a_b_c$", "'=1+1", "-10", "'@a\\$"]
    assert r"run\_\$a\_b\_c\$ & " in (folder / "report/summary.tex").read_text()
    table = pd.DataFrame({"case": names, "method": "_my $x_y_z$", "columns": 1, "seconds": 1.0, "margin_db": 1.0})
    figures = dict(study_figures("timing", {"summary": table, "margin": table}))
    for figure in figures.values():
        figure.draw_without_rendering()
    assert len(figures["run_time"].legends[0].texts) == 1


def test_the_few_cells_study_averages_each_kind_of_scene(cli):
    options = ("compare=[optimum,smi]", "study.training_cells=[1,30]", *SMALL)
    folder = cli("evaluate", "experiment=ablation", *options).folder / "report"
    each, kinds = (pd.read_csv(folder / f"{name}.csv") for name in ("summary", "summary_by_kind"))
    flawed = each[each.case.isin(["coupling", "positions", "phase_noise", "all_flaws"])]
    expected = flawed.groupby(["method", "training_cells"]).sinr_loss_db.mean().tolist()
    assert kinds[kinds.case == "flawed arrays"].sinr_loss_db.tolist() == pytest.approx(expected, abs=0.02)
    optimum, one, many = kinds[kinds.case == "gain errors only"].sinr_loss_db.tolist()[1:]
    assert optimum == pytest.approx(0, abs=1e-3) and one < many < -0.5
    assert (folder / "sinr_loss.png").exists() and (folder / "cells_30.png").exists()
    assert "needs a linear filter" in cli("evaluate", "study=few_cells", *SMALL, out="cfar", status=2).err


def test_the_measured_study_takes_a_recording_as_it_is(cli, tmp_path):
    write_flight(tmp_path, 4)
    keys = (*KEYS, "data.targets=targets.csv", "study=measured", "study.trials=4", "study.threshold_trials=4")
    run = cli("evaluate", *keys, "compare=[auto,smi]")
    margin = pd.read_csv(run.folder / "report/margin.csv")
    assert margin[["case", "method", "cpis", "known_pd"]].values.tolist()[0] == ["recording", "auto", 4, 1]
    assert margin.lowest_db[0] > 10 and "Known targets" in run.out and "1 [0.398, 1]" in run.out
    scene = json.loads((run.folder / "study.json").read_text())["cases"]["recording"]["scene"]
    assert (scene["gain_error"], scene["phase_error"]) == (0, 0)
    assert "adds only gain_error and phase_error" in cli("evaluate", *keys, "scene=jammers", out="other", status=2).err
    assert "give study=measured" in cli("evaluate", *KEYS, out="other", status=2).err
    assert "truth of a simulation" in cli("evaluate", *keys, "compare=[optimum]", out="other", status=2).err


def test_trained_models_are_compared_by_their_files(cli, tmp_path):
    class Mine(UnrolledJIEADM):
        pass

    for name, model in {"a/weights.pt": UnrolledJIEADM, "b_2.pt": UnrolledSBL, "c.pt": Mine}.items():
        model(Dictionary(4, 4), layers=2).save(tmp_path / name)
    keys = (*SMALL, "study=few_cells", "study.training_cells=[4]", "study.trials=2")
    table = pd.read_csv(
        cli(
            "evaluate", *keys, "compare=[a,b_2.pt,own]", "solver=unrolled", "solver.name=a/weights.pt", "detector=amf"
        ).folder
        / "report/summary.csv"
    )
    assert table.method.tolist() == ["a", "b_2.pt", "own"]
    assert table.sinr_loss_db[0] == table.sinr_loss_db[2] != table.sinr_loss_db[1]
    assert "classes=[MODULE.Mine]" in cli("evaluate", *keys, "compare=[c.pt]", out="other", status=2).err
    assert "no file gone.pt" in cli("evaluate", *keys, "compare=[gone.pt]", out="other", status=2).err


def test_on_a_large_radar_a_trained_model_gets_the_median_cfar(cli, tmp_path):
    UnrolledJIEADM(Dictionary(4, 4), layers=2).save(tmp_path / "a.pt")
    folder = cli("evaluate", "study=timing", "study.trials=1", "radar.pulses=64", "compare=[a.pt]").folder
    settings = json.loads((folder / "study.json").read_text())["methods"]["a.pt"]["settings"]
    assert settings["detector"]["_target_"] == "torchstap.MedianCFAR"
