import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.helpers import FIXTURES, db
from torchstap import AMF, DPCA, JIEADM, SBL, AutoAMF, Clutter, InputError, OptimumAMF, Radar, Scene
from torchstap.evaluation import (
    Case,
    DetectionStudy,
    FewCellsStudy,
    Method,
    Probe,
    calibration_bound,
    intervals,
    merge,
    run_study,
)
from torchstap.evaluation.studies.detection import snr_for_half

CASES = [Case("small", Scene(Radar(4, 4), Clutter(patches=19)), 8, 8)]
METHODS = [
    Method("jie_adm", partial(JIEADM, max_iter=10)),
    Method("amf", partial(JIEADM, max_iter=10), AMF(), most_trials=13),
]
STUDY = DetectionStudy(trials=25, threshold_trials=20, pfa=0.05, probes=[Probe(0.4, [-5, 5])])


def tables(folder):
    return {
        name: table.drop(columns="seconds_per_trial", errors="ignore") for name, table in merge(folder).tables.items()
    }


def assert_same(first, second):
    assert first.keys() == second.keys()
    for name in first:
        pd.testing.assert_frame_equal(first[name], second[name])


def test_results_do_not_depend_on_the_split(tmp_path):
    run_study(STUDY, CASES, METHODS, tmp_path / "whole")
    for shard in range(3):
        assert shard == 0 or merge(tmp_path / "parts").missing
        run_study(STUDY, CASES, METHODS, tmp_path / "parts" / str(shard), shard=shard, shards=3)
    assert not merge(tmp_path / "parts").missing
    assert_same(tables(tmp_path / "whole"), tables(tmp_path / "parts"))
    assert tables(tmp_path / "whole")["summary"].trials.tolist() == [25, 13]


def test_resuming_keeps_finished_work_and_refuses_other_settings(tmp_path):
    run_study(STUDY, CASES, METHODS, tmp_path)
    expected, (lost, *kept) = tables(tmp_path), sorted(tmp_path.rglob("*.npz"))
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    assert merge(tmp_path).missing == ["small, amf: 1 of 4 blocks of trials are missing"]
    run_study(STUDY, CASES, METHODS, tmp_path)
    assert [path.stat().st_mtime_ns for path in kept] == written
    assert_same(tables(tmp_path), expected)
    with pytest.raises(InputError, match="with another solver"):
        run_study(STUDY, CASES, [Method("jie_adm", partial(JIEADM, max_iter=11))], tmp_path)


def test_a_solver_is_known_by_arguments_that_its_repr_does_not_show(tmp_path):
    def run(folder, iterations):
        study = FewCellsStudy(trials=2, training_cells=[2])
        run_study(study, CASES, [Method("sbl", partial(SBL, max_iter=iterations), AMF())], tmp_path / folder)

    run("a", 1)
    with pytest.raises(InputError, match=r"arguments.max_iter \(1, not 2\)"):
        run("a", 2)
    run("b", 2)
    assert merge(tmp_path).tables["summary"].method.tolist() == [f"sbl (arguments.max_iter={n})" for n in (1, 2)]


def test_a_study_that_release_0_3_0_began_in_python_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "begun_by_0.3.0/python", tmp_path / "study")
    methods = [
        Method("sbl", partial(SBL, max_iter=2), AMF()),
        Method("jie_adm", partial(JIEADM, max_iter=5), AMF()),
        Method("auto", JIEADM, AutoAMF(order=1)),
        Method("dpca", JIEADM, DPCA()),
    ]
    run_study(FewCellsStudy(trials=12, training_cells=[4]), [Case("small", Scene(Radar(4, 4)))], methods, folder)
    assert merge(folder).tables["summary"].trials.tolist() == [12] * 4


def test_every_method_sees_the_same_trials():
    block, few, many = STUDY.blocks(METHODS[0])[1], Method("a", JIEADM, AMF(4)), Method("b", JIEADM, AMF(60))
    first, second = (STUDY.draw(CASES[0], *method.build(CASES[0], "cpu"), block).windows for method in (few, many))
    assert torch.equal(first.cells, second.cells) and torch.equal(first.training, second.training[:, :4])


def test_the_optimum_detector_in_noise_follows_marcums_function(tmp_path):
    study = DetectionStudy(
        trials=400, threshold_trials=200, threshold_cells=10, pfa=0.02, probes=[Probe(0.25, [-9, -6, -3])]
    )
    case = Case("noise", Scene(Radar(4, 4), Clutter(-300, 1), 0, 0), 4, 4)
    run_study(study, [case], [Method("optimum", JIEADM, OptimumAMF())], tmp_path)
    found = merge(tmp_path).tables
    expected = stats.ncx2.sf(-2 * np.log(0.02), 2, 2 * 16 * 10 ** (found["pd"].snr_db / 10))
    np.testing.assert_allclose(found["pd"].pd, expected, atol=0.07)
    (row,) = found["summary"].itertuples()
    assert (
        row.achieved_pfa_low < 0.02 < row.achieved_pfa_high
        and row.sinr_loss_db == pytest.approx(0, abs=1e-4)
        and not row.note
    )


def test_version_1_study_opens(tmp_path):
    (row,) = merge(shutil.copytree(FIXTURES / "study_v1", tmp_path / "study")).tables["summary"].itertuples()
    stored = pd.read_csv(FIXTURES / "study_v1" / "report" / "summary.csv")
    assert row.threshold_db == pytest.approx(stored.threshold_db[0], rel=1e-3)
    assert row.note.startswith("too few trials for Pfa 0.001")


def test_intervals_respect_correlation():
    random = np.random.default_rng(0)
    hits = random.random(200) < 0.2
    exact = stats.binomtest(hits.sum(), 200).proportion_ci()
    assert intervals.proportion(hits)[1:] == pytest.approx((exact.low, exact.high))
    assert intervals.proportion(np.tile(hits[:, None], 50)) == pytest.approx(intervals.proportion(hits))
    covered = 0
    for _ in range(300):
        _, low, high = intervals.proportion(random.random((100, 30)) < random.beta(0.5, 9.5, (100, 1)))
        covered += low < 0.05 < high
    assert 0.9 < covered / 300 < 0.995


def test_snr_for_half():
    assert snr_for_half([0, -10, 10], np.array([0.6, 0.2, 1])) == pytest.approx(-2.5)
    assert snr_for_half([0, 1], np.array([0.1, 0.2])) == np.inf


def test_the_bound_equals_one_from_numerical_derivatives():
    scene = Scene(Radar(4, 3), Clutter(15, crab_deg=20))
    inverse = torch.linalg.inv(scene.covariance())
    steps = 1e-6 * torch.cat([torch.eye(3), 1j * torch.eye(3)]).to(inverse)
    slopes = inverse @ (scene.covariance(steps.exp()) - scene.covariance((-steps).exp())) / 2e-6
    bound = np.linalg.pinv(7 * torch.einsum("aij,bji->ab", slopes, slopes).real.numpy(), rcond=1e-9)
    gains, curvature = np.eye(3) - 1 / 3, np.array([1, -2, 1]) / 6**0.5
    expected = (np.trace(gains @ bound[:3, :3]) + curvature @ bound[3:, 3:] @ curvature) / 3
    assert calibration_bound(scene, 7) == pytest.approx(expected, rel=1e-5)
    assert db(calibration_bound(Scene(), 10)) == pytest.approx(-50.1, abs=0.05)
