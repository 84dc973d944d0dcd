import shutil

import numpy as np
import pytest
import torch
from scipy import stats

import torchstap as ts
from tests.helpers import FIXTURES
from tests.helpers.flights import write_flight
from torchstap.evaluation import Case, MeasuredStudy, Method, Probe, merge, run_study
from torchstap.io.mountaintop import TEST_TARGET
from torchstap.plots import study_figures

AS_MEASURED = [Case("as measured", ts.Scene(gain_error=0, phase_error=0))]
AXES = ["range", "pulse", "element"]
SMI = Method("smi", ts.ADM, ts.SampleMatrixAMF(30))


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_the_margin_is_that_of_detect(mountaintop, tmp_path):
    cube, detector = ts.read_mountaintop(mountaintop), ts.PostDopplerAMF(60, spatial=0.117, threshold_db=10)
    study = MeasuredStudy(recording=ts.Recording([cube], targets=[TEST_TARGET]), trials=1, threshold_trials=1)
    case = Case("as measured", ts.Scene(gain_error=0, phase_error=0))
    run_study(study, [case], [Method("post_doppler", ts.ADM, detector)], tmp_path)
    row = merge(tmp_path).tables["margin"].iloc[0]
    solver = ts.ADM(ts.Dictionary(16, 14), noise_power=cube.noise_power)
    highest = ts.detect(cube.samples, solver, detector).statistic_db.amax((1, 2)).numpy()
    assert [row.target_db, row.rival_db] == pytest.approx([highest[145:148].max(), highest[row.rival_cell]], abs=0.01)


def test_in_white_noise_planted_targets_are_found_as_theory_says(tmp_path):
    generator = torch.Generator().manual_seed(0)
    cubes = [
        ts.Cube(gain * torch.randn(40, 6, 4, dtype=torch.complex64, generator=generator)) for gain in (1, 30, 1e-3)
    ]
    study = MeasuredStudy(
        recording=ts.Recording(cubes * 4), probes=[Probe(0.3, [-10, -6], (0.1, 0.5))], pfa=0.05, trials=100
    )
    matched = Method("matched", ts.ADM, ts.SampleMatrixAMF(loading=1e4))
    run_study(study, AS_MEASURED, [matched], tmp_path)
    report = merge(tmp_path)
    expected = stats.ncx2.sf(-2 * np.log(0.05), 2, 2 * 24 * 10 ** (np.array([-10, -6]) / 10))
    assert report.tables["pd"].pd.tolist() == pytest.approx(expected, abs=0.12)
    assert "margin" not in report.tables and report.objective() == report.objective("-pd")


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_known_targets_are_scored_in_cpis_of_any_length_and_a_bad_one_is_passed_over(tmp_path):
    truth = write_flight(tmp_path, 8, pulses=(8, 10))
    (tmp_path / "flight/cpi_2.npy").write_bytes(b"")
    truth.loc[[0, 1], "range_cell"] = 5  # There is nothing here, so the real ones are its rivals.
    recording = ts.Recording(tmp_path / "flight", AXES, targets=truth.values.tolist())
    study = MeasuredStudy(recording=recording, trials=10, threshold_trials=10)
    with pytest.warns(ts.DataWarning, match="CPI 2 .* is passed over"):
        run_study(study, AS_MEASURED, [SMI], tmp_path / "study")
    (row,) = merge(tmp_path / "study").tables["margin"].itertuples()
    assert (row.cpis, row.known_pd) == (7, pytest.approx(5 / 7)) and row.known_pd_low < 0.5 < 0.9 < row.known_pd_high
    assert row.lowest_db < -5 < 5 < row.margin_db <= row.margin_db_high


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_it_resumes_on_a_recording_that_has_moved_and_on_no_other(tmp_path):
    write_flight(tmp_path, 3)

    def run(name, trials, **options):
        recording = ts.Recording(tmp_path / name, AXES, **options)
        run_study(
            MeasuredStudy(recording=recording, trials=trials, threshold_trials=2),
            AS_MEASURED,
            [SMI],
            tmp_path / "study",
        )

    run("flight", 10)
    shutil.move(tmp_path / "flight", tmp_path / "moved")
    run("moved", 12)
    assert merge(tmp_path / "study").tables["summary"].trials.item() == 12
    for options in ({"cpis": [0, 1]}, {"flip_doppler": True}, {"targets": tmp_path / "targets.csv"}):
        with pytest.raises(ts.InputError, match=r"another study\.recording"):
            run("moved", 12, **options)
    with pytest.raises(ts.InputError, match="ask for fewer"):
        run("moved", 100)


@pytest.mark.parametrize("kind", ["measured", "filters"])
def test_a_study_of_release_0_3_0_opens(kind):
    report = merge(FIXTURES / f"begun_by_0.3.0/{kind}")
    assert dict(study_figures(report.kind, report.tables)) and not report.missing
    if kind == "measured":
        assert report.tables["margin"].margin_db.item() == pytest.approx(7.4, abs=0.1)
