import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.helpers import FIXTURES, simulate
from torchstap import Target
from torchstap.io import chirp

PAPERS = ("detector=median_cfar", "detector.spatial=0")
QUICK = ("figures=false", *PAPERS, "detector.threshold_db=22", "solver.max_iter=100")
FIGURES = {"profile", "range_doppler", "gain_phase", "pattern", "sinr_loss", "sensitivity"}
AXES = "data.axes=[range,pulse,element]"
CUBE = simulate(40, (), 8, 6, targets=[Target(0.35, 0, 15, 12)]).cube.numpy().astype(np.complex64)


def detections(run):
    table = pd.read_csv(run.folder / "detections.csv")
    return table[table.doppler.abs() > 0.2]


def test_the_default_run_finds_the_planted_targets(cli):
    run = cli("detect")
    table = pd.read_csv(run.folder / "detections.csv")
    assert list(table)[:5] == ["range_cell", "doppler", "spatial", "statistic_db", "threshold_db"]
    released = list(pd.read_csv(FIXTURES / "detections_v1" / "detections.csv"))
    assert list(table) == [*released, "snr_db", "range_position", "extent_cells"]
    assert dict(zip(table.range_cell[:3], table.doppler[:3], strict=True)) == pytest.approx(
        {30: 0.36, 64: -0.23, 97: 0.17}, abs=0.01
    )
    assert {path.stem for path in run.folder.glob("*.png")} == FIGURES
    assert len(table) == 3 and "; AutoAMF" in run.out and "Searched: all angles" in run.out and not run.err
    assert json.loads((run.folder / "detections.json").read_text())["version"] == 1


def test_the_papers_detector_finds_them_too(cli):
    run = cli("detect", *PAPERS, "figures=false")
    strongest = pd.read_csv(run.folder / "detections.csv").head(3)
    assert dict(zip(strongest.range_cell, strongest.doppler, strict=True)) == pytest.approx(
        {30: 0.36, 64: -0.23, 97: 0.17}, abs=0.01
    )
    assert "fused kernel" in run.out and "the cube's own cells" in run.out and "spatial frequency 0 only" in run.out


@pytest.mark.parametrize(
    ("keys", "method", "threshold"),
    [
        (["solver=unrolled"], "UnrolledJIEADM on the fused kernel, AMF", "Pfa 1e-06"),
        (["solver.max_iter=200", "detector.pfa=1e-5"], "JIEADM on the fused kernel, AMF", "Pfa 1e-05"),
        (["detector=median_cfar"], "JIEADM on the fused kernel, MedianCFAR", "Pfa 0.001, from 1,0"),
        (["detector.follow_range=false"], "AutoAMF", "Pfa 1e-06"),
    ],
)
def test_what_is_named_is_used_and_the_rest_suits_it(cli, keys, method, threshold):
    run = cli("detect", *keys, "radar.pulses=8", "radar.elements=6", "figures=false")
    assert f"; {method}\n" in run.out and threshold in run.out and "Searched: all angles" in run.out
    assert {30, 64} <= set(pd.read_csv(run.folder / "detections.csv").range_cell)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_first_run_lists_exactly_its_three_targets(cli, seed):
    run = cli("detect", "experiment=first_run", f"seed={seed}", f"figures={seed == 0}")
    table = pd.read_csv(run.folder / "detections.csv").sort_values("range_cell")
    assert table.range_cell.tolist() == [30, 64, 97]
    assert table.doppler.tolist() == pytest.approx([0.36, -0.23, 0.17], abs=0.01)
    assert "JIEADM" in run.out and "missed: none" in run.out and "guide" not in run.out and not run.err
    assert {path.stem for path in run.folder.glob("*.png")} == ({*FIGURES, "overview"} if seed == 0 else set())


@pytest.mark.slow
@pytest.mark.parametrize("array", ["default", "planar"])
def test_each_row_stands_beside_its_planted_target_and_a_miss_is_named(cli, array):
    targets = [
        "{range_cell:9,doppler:0.4,snr_db:10}",
        "{range_cell:9,doppler:0.4,snr_db:-50,azimuth_deg:-50}",
        "{range_cell:30,doppler:-0.3,snr_db:-50}",
    ]
    options = (f"data.targets=[{','.join(targets)}]", "data.range_cells=40", "detector=smi", "detector.pfa=0.02")
    lines = cli("detect", f"array={array}", *options, "scene.clutter.cnr_db=0", "figures=false").out.splitlines()
    first = next(number for number, line in enumerate(lines) if line.endswith("planted")) + 1
    assert lines[first].split()[0] == "9" and lines[first].endswith("cell 9, Doppler 0.4, 10 dB")
    assert lines[first + 1].endswith(" none")
    assert lines[-2] == "Planted: 3; missed: cell 9, Doppler 0.4, -50 dB; cell 30, Doppler -0.3, -50 dB"


def test_auto_on_a_damaged_file_records_what_it_found(cli, tmp_path):
    drawn = simulate(60, (), 12, 6, targets=[Target(-0.3, 0.21, 10, 12)], pulse_phase_deg=5)
    np.save(tmp_path / "cpi.npy", drawn.cube.numpy() * (np.arange(12) != 4)[:, None])
    run = cli("detect", "data=file", "data.path=cpi.npy", AXES, "detector=auto", "figures=false")
    (row,) = pd.read_csv(run.folder / "detections.csv").itertuples()
    assert (row.range_cell, row.doppler, row.spatial) == pytest.approx((12, -0.3, 0.21), abs=0.02)
    assert row.snr_db == pytest.approx(10, abs=1.5)
    (record,) = json.loads((run.folder / "detections.json").read_text())["cpis"]
    assert [(found["kind"], found["value"]) for found in record["findings"]] == [("lost_pulses", [4])]
    pulses = pd.read_csv(run.folder / "pulse_phase.csv")
    assert pulses.pulse[pulses.left_out].tolist() == [4] and pulses.phase_deg.std() > 2
    assert len(run.err.splitlines()) == 1 and "Searched: all angles" in run.out and "false alarms to expect" in run.out


def test_a_named_scene_sets_the_threshold(cli):
    options = (*PAPERS, "scene=paper", "radar.pulses=4", "radar.elements=4", "detector.pfa=0.05", "figures=false")
    assert "simulated target-free cells" in cli("detect", *options).out


def test_the_calibration_of_several_cpis_can_be_given_back(cli, tmp_path):
    np.save(tmp_path / "two.npy", np.stack([CUBE, CUBE * np.exp(0.3j * (-1) ** np.arange(6))]))
    common = ("data=file", "data.path=two.npy", "data.axes=[cpi,range,pulse,element]", *QUICK)
    first = pd.read_csv(cli("detect", *common, out="first").folder / "gain_phase.csv")
    again = (*common, "solver=adm", "calibration.path=first/gain_phase.csv")
    pd.testing.assert_frame_equal(pd.read_csv(cli("detect", *again).folder / "gain_phase.csv"), first, atol=1e-3)
    one = pd.read_csv(cli("detect", *again, "calibration.cpi=1", out="one").folder / "gain_phase.csv")
    assert one.phase_deg.tolist() == pytest.approx(2 * first.phase_deg[6:].tolist(), abs=1e-3)


def test_clipping_is_seen_before_compression(cli, tmp_path):
    np.save(tmp_path / "raw.npy", CUBE.view(np.float32).clip(-40, 40).view(np.complex64))
    sweep = ("data.pulse.bandwidth=1e6", "data.pulse.duration=4e-6", "data.pulse.sample_rate=1e6")
    assert "clipping" in cli("detect", "data=file", "data.path=raw.npy", AXES, *sweep, *QUICK).err


@pytest.mark.slow
def test_a_log_in_a_legacy_encoding_is_plain_and_quiet(tmp_path):
    settings = {"PYTHONIOENCODING": "cp1251", "NUMBA_DISABLE_JIT": "1", "MPLCONFIGDIR": str(tmp_path / "fonts")}
    command = [sys.executable, "-m", "torchstap", "detect", "detector=auto", "radar.pulses=4", "radar.elements=4"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | settings, capture_output=True, encoding="cp1251")
    assert (done.returncode, done.stderr) == (0, "")
    assert "128 range cells ? 4 pulses" in done.stdout and "font" not in done.stdout


@pytest.mark.slow
def test_mountaintop_with_a_solver_named_alone(cli, mountaintop):
    run = cli("detect", "data=mountaintop", f"data.path={mountaintop}", "solver=jie_adm", "figures=false")
    assert "fused kernel" in run.out and pd.read_csv(run.folder / "detections.csv").range_cell[0] == 146


def test_mountaintop(cli, mountaintop):
    options = ("detector=median_cfar", "detector.threshold_db=15", "figures=false")
    run = cli("detect", "data=mountaintop", f"data.path={mountaintop}", *options)
    first, second = pd.read_csv(run.folder / "detections.csv").head(2).itertuples()
    assert (first.range_cell, first.doppler) == (146, pytest.approx(0.25, abs=0.01))
    assert first.statistic_db - second.statistic_db == pytest.approx(12, abs=1)


def test_the_sensitivity_is_printed_and_stored_as_in_its_first_version(cli):
    run = cli("detect", "data.range_cells=40", "data.targets=[]", "detector=pamf", "detector.pfa=1e-6", "figures=false")
    (record,) = json.loads((run.folder / "detections.json").read_text())["cpis"]
    stored, first = np.load(run.folder / "sensitivity.npz"), np.load(FIXTURES / "sensitivity_v1.npz")
    printed = float(run.out.partition("a target needs an SNR of ")[2].split()[0])
    assert printed == pytest.approx(record["typical_sensitivity_db"], abs=0.06)
    assert record["best_sensitivity_db"] == pytest.approx(10 * np.log10(-np.log(1e-6) / 100), abs=0.1)
    assert stored["snr_db"].shape == (40, 50, 20)
    assert np.median(stored["snr_db"]) == pytest.approx(record["typical_sensitivity_db"], abs=0.05)
    assert (first["format"], first["version"], first["snr_db"].shape) == ("torchstap-sensitivity", 1, (18, 20, 1))
    assert {key: (stored[key].dtype, stored[key].ndim) for key in stored} == {
        key: (first[key].dtype, first[key].ndim) for key in first
    }


def test_detect_reads_what_simulate_writes(cli):
    cube = cli("simulate", "scene.noise_power=4", out="é (1)").folder / "cube.npz"
    from_file, direct = (
        detections(cli("detect", *QUICK, *source, out=source[0][:4]))
        for source in (("data=file", f"data.path={cube}"), ("scene.noise_power=4",))
    )
    pd.testing.assert_frame_equal(from_file, direct)
    assert set(direct.range_cell) == {30, 64}


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_scale_and_format_do_not_change_the_detections(cli, tmp_path, scale):
    np.save(tmp_path / "plain.npy", CUBE)
    scaled = scale * CUBE.transpose(0, 2, 1)
    scipy.io.savemat(tmp_path / "Vol d'été [2].MAT", {"I": scaled.real, "Q": scaled.imag, "prf": 1.0}, appendmat=False)
    plain = detections(cli("detect", *QUICK, "data=file", "data.path=plain.npy", AXES, out="plain"))
    run = cli(
        "detect",
        *QUICK,
        "data=file",
        "data.path=Vol d'été [2].MAT",
        "data.variable=[I,Q]",
        "data.axes=[range,element,pulse]",
    )
    pd.testing.assert_frame_equal(detections(run), plain, atol=1e-3)
    assert plain.range_cell.tolist() == [12] and "estimated" in run.out and "velocity_mps" not in plain


def test_cpis_compression_units_and_a_known_calibration(cli, tmp_path):
    errors, replica = np.exp(2j * np.arange(6) ** 2), chirp(1e6, 8e-6, 1e6).numpy()
    raw = np.apply_along_axis(np.convolve, 0, CUBE * errors, replica / 8**0.5)
    np.save(tmp_path / "raw.npy", np.stack([raw, raw[:, ::-1]]).astype(np.complex64))
    np.save(tmp_path / "errors.npy", errors)
    np.save(tmp_path / "replica.npy", replica)
    common = ("data=file", "data.path=raw.npy", "data.axes=[cpi,range,pulse,element]", "calibration.path=errors.npy")
    radar = (
        "radar.carrier=299792458",
        "radar.prf=1000",
        "radar.spacing=0.5",
        "radar.first_range=1000",
        "radar.range_spacing=150",
    )
    sweep = ("data.pulse.bandwidth=1e6", "data.pulse.duration=8e-6", "data.pulse.sample_rate=1e6")
    table = detections(cli("detect", *QUICK, *common, *radar, *sweep))
    pd.testing.assert_frame_equal(
        detections(cli("detect", *QUICK, *common, *radar, "data.pulse.path=replica.npy", out="replica")), table
    )
    best = table.groupby("cpi").first()
    assert best.range_m.tolist() == [2800, 2800] and best.velocity_mps.tolist() == pytest.approx([175, -175], abs=6)


@pytest.mark.parametrize(
    "method",
    [
        "solver=admt", "solver=unrolled", "solver=unrolled solver.name=joint detector=amf",
        "solver=sbl solver.max_iter=3 detector=amf",
        "solver=iaa", "solver=basis_pursuit", "detector=optimum", "detector=smi", "detector=d3ls",
        "detector=auto", "detector=pamf", "detector=post_doppler", "detector=dpca",
        "detector=dpca detector.adaptive=false",
        "detector=amf_pc detector.training_cells=12 detector.rank=9",
    ],
)  # fmt: skip
def test_every_method_can_be_selected(cli, method):
    scene = (
        "radar.pulses=6",
        "radar.elements=5",
        "scene.clutter.cnr_db=15",
        "data.range_cells=20",
        "data.targets=[{range_cell:9,doppler:0.4,snr_db:30}]",
    )
    search = ("detector.threshold_db=10", "detector.spatial=0")
    table = detections(cli("detect", *method.split(), *scene, *search, "figures=false"))
    assert (table.range_cell.iloc[0], table.doppler.iloc[0]) == (9, pytest.approx(0.4, abs=0.07))


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_users_config_and_solver_saved_on_windows(cli, tmp_path, monkeypatch, encoding):
    (tmp_path / "my_solver.py").write_text("import torchstap\nclass Mine(torchstap.JIEADM):\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    files = {
        "solver/mine.yaml": "_target_: my_solver.Mine\nmax_iter: 5\n",
        "experiment/mine.yaml": "---\n# @package _global_\n# réglages\n"
        "defaults:\n  - override /solver: mine\ndetector:\n  threshold_db: 33\n",
    }
    for name, text in files.items():
        (path := tmp_path / "mine" / name).parent.mkdir(parents=True)
        path.write_text(text, encoding=encoding, newline="\r\n")
    run = cli("detect", "experiment=mine", "--config-dir", "mine", "figures=false")
    assert "Mine on the fused kernel" in run.out and "33 dB, as given" in run.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detcet", "did you mean 'detect'?"),
        ("detect solver.bta=1", "did you mean 'solver.beta'?"),
        ("detect +solver.bta=1", "did you mean 'beta'?"),
        ("detect +data.rang_cells=1", "did you mean 'data.range_cells'?"),
        ("detect solvr=adm", "did you mean 'solver'?"),
        ("detect solver=jieadm", "did you mean 'jie_adm'?"),
        ("detect data.path=nan.npy", "belongs to data=file"),
        ("detect nan.npy", "data=file data.path=FILE"),
        ("detect data=file", "data.path is needed"),
        ("detect data=file data.path=gone.npy", "there is no file gone.npy"),
        (f"detect data=file data.path=nan.npy {AXES}", "NaN or infinite"),
        (f"detect data=file data.path=real.npy {AXES}", "real-valued"),
        (f"detect data=file data.path=flat.npy {AXES}", "needs three axes"),
        (f"detect data=file data.path=short.npy {AXES} data.noise_power=1 solver=adm", "too few range cells"),
        (f"detect data=file data.path=tiny.npy {AXES} data.noise_power=1", "too few range cells"),
        (f"detect data=file data.path=short.npy {AXES} radar.prf=1e3", "together"),
        ("detect solver.beta=-1", "beta must be a finite number above 0"),
        ("detect detector.spatial=30", "normalised frequency"),
        ("detect solver.beta=(", "solver.beta=("),
        ("detect device=nowhere", "is not available"),
        ("detect device=mps", "MPS has no float64"),
        ("train trainer.accelerator=mps", "MPS has no float64"),
        ("detect detector.spatial=every", "or 'all'"),
        ("detect detector=pamf detector.order=10", "needs 11 pulses in a row"),
        ("detect detector=post_doppler detector.bins=11", "needs as many pulses"),
        ("evaluate compare=[sbl]", "did you mean 'sbl_amf'?"),
        ("train loss=self_supervised model.learn=[gamma]", "each entry of learn"),
        ("report .", "holds no study.json"),
    ],
)
def test_bad_input_gets_one_line(cli, tmp_path, arguments, message):
    arrays = {"nan": CUBE * np.nan, "real": CUBE.real, "flat": CUBE[0], "short": CUBE[:9], "tiny": CUBE[:7]}
    for name, array in arrays.items():
        np.save(tmp_path / f"{name}.npy", array)
    (line,) = cli(*arguments.split(), status=2).err.splitlines()
    assert message in line


@pytest.mark.parametrize("command", ["--help", "simulate", "detect", "train", "evaluate", "report", "check"])
def test_help_is_short_and_ours(cli, command):
    text = cli(command, "--help", out=None).out
    assert "torchstap" in text and "Hydra" not in text and len(text.splitlines()) < 22


def test_the_forward_looking_preset_finds_its_targets(cli):
    run = cli("detect", "experiment=from_altitude", "figures=false")
    table = pd.read_csv(run.folder / "detections.csv")
    assert sorted(table.range_cell[:3]) == [14, 55, 100] and "the clutter changes with range" in run.out
    assert table.range_m.tolist() == pytest.approx((6600 + 75 * table.range_position).tolist())
    assert table.range_position[:3].tolist() == pytest.approx(table.range_cell[:3].tolist(), abs=0.15)
    assert ((table.range_position - table.range_cell).abs() <= table.extent_cells / 2).all()


def test_a_flight_is_given_to_the_amf(cli):
    small = ("radar.pulses=6", "radar.elements=4", "data.range_cells=24", "data.targets=[]", "figures=false")
    keys = ("scene=forward_looking", "solver=sbl", "detector=amf", "detector.training_cells=2", "solver.max_iter=2")
    given, plain = (
        cli("detect", *small, *keys, *more, out=str(len(more))) for more in (["detector.flight=${scene.flight}"], [])
    )
    assert "ridge moves" in plain.err and "ridge moves" not in given.err
    np.save("cube.npy", np.ones((24, 6, 4), np.complex64))
    file = ("data=file", "data.path=cube.npy", "data.axes=[range,pulse,element]", "detector=amf")
    flight = "detector.flight={height:6000,speed:100,first_range:6600,range_spacing:75}"
    assert "needs radar.carrier" in cli("detect", *file, flight, status=2).err
