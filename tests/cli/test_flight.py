"""`detect` and `calibrate` on a recording of many CPIs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import FIXTURES, db, python, simulate
from tests.helpers.flights import KEYS, PRFS, RADAR, SPEED, UNITS, write_flight
from torchstap import DataWarning, Dictionary, Recording, SampleMatrixAMF, calibration_error
from torchstap.cli import one_cpi
from torchstap.cli.flight_results import FlightResults
from torchstap.plots import flight_figure
from torchstap.recordings import search

FLIGHT = (*KEYS, *UNITS, "radar.prf=[2000,2500]")
QUICK = (*FLIGHT, "detector=smi", "detector.training_cells=40", "figures=false")


@pytest.fixture
def truth(tmp_path):
    return write_flight(tmp_path)


@pytest.fixture
def searched(monkeypatch):
    """Counts the calls of `detect`. The user interrupts the one whose count is in `interrupted`."""

    class Calls(list):
        interrupted = ()

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) in calls.interrupted:
            raise KeyboardInterrupt
        return detect(*arguments, **options)

    calls, detect = Calls(), one_cpi.detect
    monkeypatch.setattr(one_cpi, "detect", counted)
    return calls


def rows(folder):
    return pd.read_csv(folder / "detections.csv")


def record(folder):
    return json.loads((folder / "detections.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_target_has_one_speed_whatever_the_prf(cli, tmp_path):
    truth = write_flight(tmp_path, 12, pulses=(8, 10))
    run = cli("detect", *FLIGHT)
    table = rows(run.folder).drop_duplicates("cpi")  # The strongest comes first.
    assert len(rows(run.folder)) <= 14
    assert table.cpi.tolist() == list(range(12)) and table.range_cell.tolist() == truth.range_cell.tolist()
    assert table.velocity_mps.tolist() == pytest.approx([SPEED] * 12, abs=1.5)
    assert table.file.tolist() == [f"flight/cpi_{number}.npy" for number in range(12)]
    assert table.unambiguous_mps.tolist() == pytest.approx([299792458 / 1.24e9 * prf / 4 for prf in PRFS] * 6)
    assert "Unambiguous: ±120.9 m/s and 74.9 km" in run.out and "2500 Hz, unambiguous to ±151.1 m/s" in run.out
    assert [path.name for pattern in ("*.png", "*.npz") for path in run.folder.glob(pattern)] == ["flight.png"]
    assert record(run.folder)["finished"] and not run.err


def test_the_prfs_alone_give_the_doppler_in_hertz(cli, truth):
    run = cli("detect", *KEYS, "radar.prf=[2000,2500]", "data.cpis=[0,1]", "figures=false")
    assert rows(run.folder).drop_duplicates("cpi").doppler_hz.tolist() == pytest.approx(
        [2 * SPEED / 0.2418] * 2, abs=15
    )
    assert "Unambiguous: ±1000 Hz" in run.out and "unambiguous to ±1250 Hz" in run.out


def test_python_gives_the_table_of_the_command(cli, truth):
    radar = vars(RADAR) | {"prf": PRFS}
    recording = Recording("flight", ["range", "pulse", "element"], radar=radar)
    table = search(recording, detector=SampleMatrixAMF(40))
    pd.testing.assert_frame_equal(table, rows(cli("detect", *QUICK).folder), rtol=1e-6, check_dtype=False)
    labels = [axis.get_ylabel() for axis in flight_figure(table).axes[:3]]
    assert labels == ["Range (m)", "Closing speed (m/s)", "Angle (degrees)"]
    flight_figure(table[:0].drop(columns="range_m"), range(6), [2]).draw_without_rendering()
    recording.file(2).write_bytes(b"")
    with pytest.warns(DataWarning, match="CPI 2 .* is passed over"):
        assert set(search(recording, detector=SampleMatrixAMF(40)).cpi) == {0, 1, 3, 4, 5}


def test_an_interrupted_run_says_so_and_goes_on(cli, truth, searched, tmp_path):
    searched.interrupted = [4]
    folder = cli("detect", *QUICK, status=130).folder
    assert not (folder / "detections.csv").exists()
    assert set(pd.read_csv(folder / "detections_unfinished.csv").cpi) == {0, 1, 2}
    assert (record(folder)["finished"], record(folder)["missing"]) == (False, [3, 4, 5])
    assert "3 of 6 CPIs are not searched yet" in cli("report", folder, status=1).out
    assert "Unfinished" in cli("detect", *QUICK, "data.cpis=[0,1]").out and not record(folder)["finished"]
    assert "3 of 6 CPIs are done" in cli("detect", *QUICK).out and len(searched) == 7
    whole = cli("detect", *QUICK, out="whole").folder
    for name in ("detections.csv", "gain_phase.csv", "pulse_phase.csv", "detections.json"):
        assert (folder / name).read_text() == (whole / name).read_text()
    assert not (folder / "detections_unfinished.csv").exists()


def test_a_wider_span_goes_on_and_the_recording_may_move_and_grow(cli, tmp_path, searched):
    write_flight(tmp_path, 4)
    assert set(rows(cli("detect", *QUICK, "data.cpis=[1,2]").folder).cpi) == {1, 2}
    write_flight(tmp_path, 6)
    shutil.move("flight", "moved")
    folder = cli("detect", *QUICK, "data.path=moved/*.npy", "data.cpis=[0,99]").folder
    assert set(rows(folder).cpi) == set(range(6)) and len(searched) == 6


def test_other_data_or_settings_leave_the_folder_as_it_was(cli, truth):
    before = contents(folder := cli("detect", *QUICK, "data.cpis=[0,3]").folder)
    assert "radar.prf" in cli("detect", *QUICK, "radar.prf=[2500,2000]", status=2).err
    np.save("flight/cpi_3.npy", np.load("flight/cpi_5.npy"))
    assert "CPI 3 is not what it was" in cli("detect", *QUICK, status=2).err
    assert contents(folder) == before


def test_bad_cpis_are_reported_passed_over_and_tried_again(cli, truth, tmp_path):
    sound = {number: np.load(f"flight/cpi_{number}.npy") for number in (0, 3, 4)}
    (tmp_path / "flight/cpi_0.npy").write_bytes((tmp_path / "flight/cpi_0.npy").read_bytes()[:900])
    np.save("flight/cpi_3.npy", sound[3] * np.nan)
    np.save("flight/cpi_4.npy", sound[4][:9])
    run = cli("detect", *QUICK)
    lines = [line for line in run.err.splitlines() if "passed over" in line]
    causes = {0: "truncated", 3: "NaN", 4: "too few range cells"}
    assert all(f"CPI {n} " in line and cause in line for line, (n, cause) in zip(lines, causes.items(), strict=True))
    assert [entry["cpi"] for entry in record(run.folder)["passed_over"]] == [0, 3, 4] and "passed over: 3" in run.out
    assert rows(run.folder).groupby("cpi").prf_hz.first().to_dict() == {1: 2500, 2: 2000, 5: 2500}
    for number, cube in sound.items():
        np.save(f"flight/cpi_{number}.npy", cube)
    assert set(rows(cli("detect", *QUICK).folder).cpi) == set(range(6)) and not record(run.folder)["passed_over"]


def test_a_setting_that_suits_no_cpi_gets_one_line_and_leaves_the_folder_free(cli, truth):
    (line,) = cli("detect", *QUICK, "data.axes=[range,pulse,element,iq]", status=2).err.splitlines()
    assert "names 4 axes" in line
    assert "serve only train and evaluate" in cli("detect", *QUICK, "data.targets=targets.csv", status=2).err
    cli("detect", *QUICK)


def test_a_warning_that_every_cpi_draws_is_printed_once(cli, truth, tmp_path):
    for path in tmp_path.glob("flight/*"):
        np.save(path, np.load(path) * (np.arange(6) != 2))
    run = cli("detect", *QUICK)
    assert run.err.count("dead") == 1 and all(entry["findings"] for entry in record(run.folder)["cpis"])


def test_a_list_of_files_and_the_maps_of_each_cpi(cli, truth):
    shutil.move("flight/cpi_1.npy", "flight/é (1).npy")
    keys = (*QUICK, "data.path=[flight/cpi_2.npy, flight/é (1).npy]")
    assert rows(cli("detect", *keys).folder).groupby("cpi").range_cell.first().tolist() == [33, 34]
    folder = cli("detect", *keys, "each_cpi=true").folder
    assert sorted(path.name for path in folder.glob("*.npz")) == ["sensitivity_cpi0.npz", "sensitivity_cpi1.npz"]


@pytest.mark.slow
def test_the_figures_of_a_cpi_come_on_request(cli, truth):
    keys = (*FLIGHT, "data.cpis=3")
    cli("detect", *keys)
    assert (cli("detect", *keys, "each_cpi=true").folder / "range_doppler_cpi3.png").exists()


@pytest.mark.parametrize(
    "sharing",
    [
        ("shards=2", "shard=0,1"),
        pytest.param(("data.cpis=[0,3],[4,9]",), marks=pytest.mark.slow),
        pytest.param(("shards=2", "shard=0,1", "hydra/launcher=joblib"), marks=pytest.mark.slow),
        pytest.param(("shards=2", "shard=0,1", "hydra/launcher=submitit_local"), marks=pytest.mark.slow),
    ],
)
def test_report_joins_the_jobs_that_share_a_flight(cli, truth, sharing, tmp_path):
    whole = rows(cli("detect", *QUICK, out="whole").folder)
    if "hydra/launcher=joblib" in sharing:  # Its workers outlive a run, and would keep another test's working folder.
        python("-m", "torchstap", "detect", "-m", *QUICK, *sharing, "hydra.sweep.dir=out")
    else:
        cli("detect", "-m", *QUICK, *sharing)
    cli("report", folder := tmp_path / "out")
    pd.testing.assert_frame_equal(rows(folder / "report"), whole, rtol=1e-4)
    assert (folder / "report/flight.png").exists()
    shutil.rmtree(folder / "1")
    cli("report", folder, status=1)
    assert [path.name for path in folder.glob("report/detections*.csv")] == ["detections_unfinished.csv"]


@pytest.mark.slow
def test_report_keeps_methods_apart_and_misses_a_shard_that_was_never_planned(cli, truth):
    folder = cli("detect", "-m", *QUICK, "detector.pfa=1e-2,1e-6", "shards=2", "shard=0,1").folder
    cli("report", folder)
    many, few = (rows(folder / f"report/with_job_{job}") for job in (0, 2))
    assert set(few.cpi) == set(range(6)) and len(many) > 3 * len(few)
    assert "3 of 6 CPIs" in cli("report", cli("detect", *QUICK, "shards=2", out="half").folder, status=1).out


def test_version_1_of_a_cpis_file_opens():
    results = FlightResults.load(FIXTURES / "cpi_v1")
    assert results.table("detections")[["cpi", "range_cell", "file"]].values.tolist() == [[1, 34, "flight/cpi_1.npy"]]
    assert len(results.table("gain_phase")) == 6 and results.searched[1].record["prf_hz"] == 2500


def test_calibrate_is_better_for_using_all_the_cpis(cli, tmp_path):
    gains = torch.polar(1 + 0.2 * torch.tensor([1, -1, 0, 0.5, -0.7]), 0.3 * torch.tensor([0, 1, -1, 0.5, -0.2]))
    (tmp_path / "flight").mkdir()
    for number in range(12):
        options = {"gain_error": 0, "phase_error": 0, "pulse_phase_deg": 3}
        drawn = simulate(24, (), 6 + number % 2, 5, number, torch.complex64, **options)
        np.save(f"flight/{number}.npy", (1 + number) * (drawn.cube + (gains - 1) * drawn.signal).numpy())
    (tmp_path / "flight/7.npy").write_bytes(b"")

    def error_db(*keys):
        run = cli("calibrate", *KEYS, "cells.count=4", "fit.terms=[gains,pulse_phases]", *keys, out=f"out{len(keys)}")
        fitted = Dictionary.load(run.folder / "dictionary.pt")
        return db(calibration_error(gains.cdouble(), fitted.gain_phase)), fitted, run

    whole, fitted, run = error_db()
    assert "44 cells of 11 CPIs" in run.out and run.err.count("passed over") == 1 and list(fitted.terms) == ["gains"]
    assert whole < error_db("data.cpis=0")[0] - 4
