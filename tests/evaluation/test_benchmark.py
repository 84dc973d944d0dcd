from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchstap as ts
from tests.helpers import ROOT
from tests.helpers.lista import Classic
from torchstap.evaluation import Case, FewCellsStudy, Method, benchmark, merge, run_benchmark, run_study
from torchstap.evaluation.studies.benchmark import STREAM
from torchstap.evaluation.study import STREAMS as OF_STUDIES
from torchstap.evaluation.study import Block
from torchstap.training.data.batches import STREAMS as OF_TRAINING

pytestmark = pytest.mark.filterwarnings("ignore")
STUDY = benchmark.STUDY(version=1, trials=10)


def test_pd_is_that_of_drawn_targets_under_a_drawn_threshold():
    random = np.random.default_rng(0)
    kept, residue = random.uniform(0.05, 1, (30, 1)), 10 ** random.uniform(-1, 2, (30, 1))
    noise, target = random.normal(size=(2, 30, 40_000, 2)).view(complex)[..., 0] * np.sqrt(residue / 2)
    threshold = np.quantile(np.abs(noise) ** 2, 1 - STUDY.pfa)
    drawn = (np.abs(noise + target * np.sqrt(kept * 10 ** (STUDY.sinr_db / 10))) ** 2 > threshold).mean()
    assert STUDY.pd(kept, residue) == pytest.approx(drawn, rel=0.02)
    assert STUDY.pd(1 + 0 * kept, 7 + 0 * residue) == pytest.approx(STUDY.pfa ** (1 / (1 + 10**1.5)))


def test_no_training_seed_reaches_its_scenes():
    assert STREAM not in {*OF_TRAINING.values(), *OF_STUDIES.values()}


def test_its_sinr_loss_is_that_of_the_few_cells_study(tmp_path, monkeypatch):
    monkeypatch.setattr(FewCellsStudy, "generator", lambda _, block: STUDY.generator(block))
    case, method = Case("one", benchmark.SCENES["wind"]), Method("adm", partial(ts.JIEADM, max_iter=50), ts.AMF())
    for name, study in (("a", STUDY), ("b", FewCellsStudy(trials=10))):
        run_study(study, [case], [method], tmp_path / name)
    ours, theirs = merge(tmp_path / "a").tables["scenes"], merge(tmp_path / "b").tables["summary"]
    assert ours.sinr_loss_db.tolist() == pytest.approx(theirs.sinr_loss_db.tolist(), abs=0.6)  # Their Dopplers differ.


def test_version_1_is_as_it_was_published():
    """If the simulator or a default moves these, the benchmark needs a new version, and this test new values."""
    found = []
    for name, scene in benchmark.SCENES.items():
        trials = STUDY.draw(Case(name, scene), ts.JIEADM(ts.Dictionary(10, 10)), ts.AMF(), Block("test", 0, 1))
        found.append(trials.windows.training.sum().abs().item())
    assert (benchmark.VERSIONS[1], benchmark.TRIALS["full"]) == (benchmark.SCENES, 100)
    assert STUDY.training_cells == (1, 2, 4, 10) and (STUDY.notch_db, STUDY.pfa, STUDY.sinr_db) == (10, 1e-3, 15)
    assert found == pytest.approx([2500.5, 11700.2, 6299.0, 744.4, 1416.8, 12682.9], rel=1e-3)


def test_version_2_adds_two_scenes_to_those_of_version_1():
    found = []
    for name, scene in list(benchmark.VERSIONS[2].items())[6:]:
        grid = ts.JIEADM(ts.Dictionary(scene.radar.pulses, 10))
        found.append(STUDY.draw(Case(name, scene), grid, ts.AMF(), Block("test", 0, 1)).windows.training.sum().abs())
    assert list(benchmark.VERSIONS[2].items())[:6] == list(benchmark.SCENES.items())
    assert found == pytest.approx([44867.9, 41034.3], rel=1e-3)


def test_version_2_takes_a_solver_to_the_long_cpi_or_says_that_it_cannot(tmp_path, monkeypatch):
    monkeypatch.setitem(benchmark.VERSIONS, 2, benchmark.ADDED_IN_2)
    monkeypatch.setitem(benchmark.TRIALS, "quick", 2)
    score = partial(run_benchmark, folder=tmp_path, compare=[], version=2, size="quick")
    scenes = score({"mine": ts.JIEADM(ts.Dictionary(10, 10), max_iter=20)}).tables["scenes"]
    assert scenes.case.unique().tolist() == ["long CPI", "all troubles"] and (scenes.version == 2).all()
    with pytest.raises(ts.InputError, match="'tied' cannot serve the long CPI of 64 pulses, so use version 1"):
        score({"tied": Classic(ts.Dictionary(10, 10, 10, 10))})
    with pytest.raises(ts.InputError, match="has the versions 1 and 2, and no 3"):
        score({}, version=3)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "folder"), [(1, "solver_benchmark"), (2, "solver_benchmark_2")])
def test_the_published_table_holds_for_a_shipped_solver(version, folder, tmp_path):
    published = pd.read_csv(ROOT / "experiments" / folder / "summary.csv").query("method == 'joint'")
    found = run_benchmark({}, tmp_path, compare=["joint"], version=version).tables["summary"]
    for column in ("sinr_loss_db", "pd", "calibration_db"):
        assert found[column].tolist() == pytest.approx(published[column].tolist(), rel=0.01)


def test_a_folder_never_mixes_two_solvers_under_one_name(tmp_path, monkeypatch):
    monkeypatch.setitem(benchmark.VERSIONS, 1, {"wind": benchmark.SCENES["wind"]})
    model, score = Classic(ts.Dictionary(10, 10, 10, 10)), partial(run_benchmark, compare=[], size="quick")
    summary = score({"mine": model}, tmp_path).tables["summary"]
    assert (summary.version == 1).all()
    assert summary.parameters.tolist() == [2 * 100 + 2] * 4 and model.training
    for name in ("sinr_loss_db", "pd", "calibration_db"):
        assert ((summary[f"{name}_low"] < summary[name]) & (summary[name] < summary[f"{name}_high"])).all()
    model.threshold.data += 1
    for solvers, message in (
        ({"mine": model}, "another weights"),
        ({"sbl": model}, "name of a shipped solver"),
        ({"small": ts.SBL(ts.Dictionary(6, 5))}, "10 × 10"),
    ):
        with pytest.raises(ts.InputError, match=message):
            score(solvers, tmp_path)
    model.threshold.data *= torch.nan
    with pytest.raises(ts.InputError, match="NaN or infinity on the benchmark's scene 'wind'"):
        score({"broken": model}, tmp_path)
