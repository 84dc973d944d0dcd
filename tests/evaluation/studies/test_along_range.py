"""Studies of scenes that change along range."""

import json
from functools import partial

import pytest
from scipy import stats
from torch.testing import assert_close

import torchstap as ts
from torchstap.evaluation import Case, FilterStudy, Method, RangeStudy, calibration_bound, merge, run_study
from torchstap.evaluation.study import Block

RADAR, FLIGHT = ts.Radar(6, 4), ts.Flight(6000, 100, 6600, 300, 90)
FORWARD = ts.Scene(RADAR, ts.Clutter(40, patches=61), flight=FLIGHT)
SOLVER = partial(ts.ADM, max_iter=5)


def test_a_trial_lies_at_the_range_of_its_case():
    case = Case("near", FORWARD, range_cell=5)
    trials = FilterStudy().draw(case, *Method("amf", SOLVER, ts.AMF(6)).build(case, "cpu"), Block("test", 0, 2), 3)
    assert trials.windows.places.tested.tolist() == [5, 5]
    assert trials.windows.places.training[0].tolist() == [1, 9, 0, 10, 11, 12]
    assert_close(trials.windows.covariance, FORWARD.covariance(trials.gain_phase.cdouble(), range_cell=5))


def test_gain_is_divided_out_as_detect_does():
    loud = ts.Scene(RADAR, receiver_gain_db=[(0, 20)])
    assert calibration_bound(loud, 10, 30) == pytest.approx(calibration_bound(ts.Scene(RADAR), 10))


def test_only_an_amf_can_know_the_flight():
    case = Case("forward", FORWARD)
    detector = Method("amf", SOLVER, ts.AMF(), knows_flight=True).build(case, "cpu")[1]
    assert (detector.flight, detector.radar) == (FLIGHT, RADAR)
    with pytest.raises(ts.InputError, match="cannot use a flight"):
        Method("auto", SOLVER, ts.AutoAMF(), knows_flight=True).build(case, "cpu")


def test_the_clairvoyant_detector_follows_marcums_function_on_a_flight(tmp_path):
    study = RangeStudy(trials=6, range_cells=48, targets=12, sinr_db=10, slow_sinr_db=10)
    run_study(study, [Case("forward", FORWARD)], [Method("optimum", SOLVER, ts.OptimumAMF(threshold_db=10))], tmp_path)
    row = merge(tmp_path).tables["summary"].iloc[0]
    assert (row.pd + row.slow_pd) / 2 == pytest.approx(stats.ncx2.sf(20, 2, 20), abs=0.17)
    assert row.worst_cell_db == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("named", [False, True], ids=["from python", "from a config"])
def test_a_study_from_before_the_new_options_resumes(tmp_path, named):
    case, study = Case("flat", ts.Scene(RADAR)), FilterStudy(trials=1)
    method = Method("amf", SOLVER, ts.AMF(), settings={"detector": {"flight": None}} if named else None)
    run_study(study, [case], [method], tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    settings = manifest["methods"]["amf"]["settings"]
    settings["detector"] = {} if named else settings["detector"].replace(", flight=None, radar=None", "")
    assert "flight" not in settings["detector"]
    del manifest["cases"]["flat"]["range_cell"]
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    run_study(FilterStudy(trials=2), [case], [method], tmp_path)
    assert not merge(tmp_path).missing


def test_only_candidates_of_ones_own_make_another_auto_amf(tmp_path):
    case, study = Case("flat", ts.Scene(RADAR)), RangeStudy(trials=1, range_cells=32, targets=2)
    run_study(study, [case], [Method("auto", SOLVER, ts.AutoAMF(order=1))], tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    settings = manifest["methods"]["auto"]["settings"]
    settings["detector"] = settings["detector"][: settings["detector"].index(", candidates=")] + ")"
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    run_study(study, [case], [Method("auto", SOLVER, ts.AutoAMF(order=1))], tmp_path)
    assert not merge(tmp_path).missing
    with pytest.raises(ts.InputError, match="detector"):
        run_study(study, [case], [Method("auto", SOLVER, ts.AutoAMF(order=1, candidates=()))], tmp_path)


def test_the_filter_study_refuses_a_detector_without_a_covariance(tmp_path):
    method = Method("median", SOLVER, ts.MedianCFAR())
    with pytest.raises(ts.InputError, match="MedianCFAR estimates no whole covariance"):
        run_study(FilterStudy(trials=1), [Case("flat", ts.Scene(RADAR))], [method], tmp_path)
