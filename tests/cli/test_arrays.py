"""The group `array`, `torchstap calibrate`, and dictionaries that are learned or stored."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchstap as ts
from tests.helpers import db, simulate_on
from torchstap.cli.listing import print_detections
from torchstap.interference.metrics import sinr_loss

TARGET = "data.targets=[{range_cell:20,doppler:0.4,snr_db:15,azimuth_deg:-30,elevation_deg:-25}]"
FLAWED = (
    "scene=all_flaws",
    "radar.pulses=8",
    "radar.elements=6",
    "data.targets=[{range_cell:20,doppler:0.35,snr_db:3}]",
)


def only_row(run):
    (row,) = pd.read_csv(run.folder / "detections.csv").itertuples()
    return row


def test_a_simulated_cube_brings_its_array(cli):
    cli("simulate", "array=planar", "array.columns=3", "data.range_cells=48", TARGET, out="s")
    run = cli("detect", "data=file", "data.path=s/cube.npz", "detector=auto")
    row = only_row(run)
    assert (row.range_cell, row.azimuth_deg, row.elevation_deg) == pytest.approx((20, -30, -25), abs=3)
    assert "Array: a plane of 9 elements; a direction looks like its mirror image" in run.out
    assert (run.folder / "directions.png").exists() and not run.err


def test_a_users_cube_with_positions_in_metres_or_a_table(cli):
    array, azimuth = ts.Array.circular(7), np.arange(0.0, 360, 5)
    target = ts.Target(0.45, 0, 20, 20, azimuth_deg=-130, elevation_deg=0)
    np.save("cpi.npy", simulate_on(array, 48, pulses=8, targets=[target], gain_error=0, phase_error=0).cube.numpy())
    pd.DataFrame(array.positions.numpy() * 0.299792458, columns=["x_m", "y_m", "z_m"]).to_csv("places.csv", index=False)
    np.savez("table.npz", vectors=array.steering(azimuth).numpy(), azimuth_deg=azimuth)
    data = (
        "detect",
        "data=file",
        "data.path=cpi.npy",
        "data.axes=[range,pulse,element]",
        "detector=auto",
        "figures=false",
    )
    for options in (
        ("array=file", "array.path=places.csv", "radar.carrier=1e9"),
        (
            "array=circular",
            "array.elements=7",
            "array.radius=0.17274",
            "array.unit=metres",
            "radar.carrier=1e9",
            "radar.prf=1e3",
        ),
        ("array=table", "array.path=table.npz"),
    ):
        assert only_row(cli(*data, *options, out=options[0][6:])).azimuth_deg == pytest.approx(-130, abs=1)
    assert "do not fit the assumed array" in cli(*data, out="assumed").err
    for options, message in [
        (("array=file", "array.path=places.csv"), "add radar.carrier"),
        (("array=planar",), "the array has 12 elements and the cube 7"),
        (("array=circular", "array.elements=7", "radar.spacing=0.1"), "not both"),
        (("array=circular", "array.elements=7", "detector=dpca"), "needs an ideal uniform line"),
        (("array=planar", "array.radius=1"), "belongs to array=circular"),
    ]:
        assert message in cli(*data[: 4 if "detector=dpca" in options else 5], *options, status=2).err


def test_planted_targets_are_matched_on_the_array_that_was_searched(capsys):
    """The second one lies beyond the spatial frequencies that this array has."""
    scene = ts.Scene(
        ts.Radar(pulses=8, elements=6), targets=[ts.Target(0.35, 0.2, 10, 20), ts.Target(-0.2, 0.5, -60, 5)]
    )
    cube, array = scene.simulate(32, generator=torch.Generator().manual_seed(0)).cube, ts.Array.linear(6, 0.45)
    array = ts.Array(array.positions + 0.005 * torch.eye(6, 3))
    found = ts.detect(cube, detector=ts.ParametricAMF(spatial="all", pfa=1e-2), array=array)
    print_detections(found, pd.DataFrame(map(vars, found.peaks)), scene)
    assert len(found.peaks) > 1 and capsys.readouterr().out.endswith("missed: cell 5, Doppler -0.2, -60 dB\n")


@pytest.mark.slow
def test_a_dictionary_from_one_cpi_serves_a_longer_one(cli):
    cli("simulate", *FLAWED, "radar.pulses=10", "data.range_cells=48", out="s")
    np.save("short.npy", ts.read_cube("s/cube.npz").samples[:, :8].numpy())
    run = cli("calibrate", "data=file", "data.path=short.npy", "data.axes=[range,pulse,element]", out="c")
    assert "coupling at -20 dB" in run.out and (run.folder / "dictionary.png").exists()
    detect = (
        "detect",
        "data=file",
        "data.path=s/cube.npz",
        "solver=sbl",
        "solver.refine=1",
        "detector=amf",
        "detector.pfa=1e-6",
    )
    assert "the sparse model does not fit" in cli(*detect, "figures=false", out="plain").err
    run = cli(*detect, "dictionary.path=c/dictionary.pt")
    assert only_row(run).range_cell == 20 and not run.err and "missed: none" in run.out
    assert (
        "is for a calibrated line of 6" in cli("detect", "dictionary.path=c/dictionary.pt", out="other", status=2).err
    )


def test_calibrate_starts_from_a_known_calibration_and_keeps_it(cli):
    drawn = simulate_on(ts.Array.linear(6), 40, pulses=8, phase_error=1.0)
    np.save("cpi.npy", drawn.cube.numpy())
    np.save("known.npy", drawn.gain_phase.numpy() * np.exp(0.1j * np.array([1, -1, 0, 0, -1, 1])))
    cli(
        "calibrate",
        "data=file",
        "data.path=cpi.npy",
        "data.axes=[range,pulse,element]",
        "calibration.path=known.npy",
        "fit.terms=[gains]",
    )
    gains = ts.Dictionary.load("out/dictionary.pt").array.mixing.diagonal()
    assert db(ts.calibration_error(drawn.gain_phase, gains)) < -35


@pytest.mark.slow
def test_lightning_learns_the_dictionary_through_the_layers_without_truth(cli):
    cli("simulate", *FLAWED, "data.range_cells=100", out="s")
    train = ("train", "data=file", "data.path=s/cube.npz", "experiment=learn_dictionary", "batches.held_out_batches=1")
    run = cli(*train, "steps=90", "batches.batch_size=1")
    cube, model = ts.read_cube("s/cube.npz"), ts.UnrolledJIEADM.pretrained(None, run.folder / "weights.pt")
    flaws, doppler = ts.simulation.Flaws(**cube.flaws), torch.tensor([-0.4, -0.3, 0.3, 0.4]).double()
    truth = ts.Simulation(
        ts.Scene.from_dict(cube.scene), cube.samples, cube.samples, cube.gain_phase, cube.levels, flaws
    )
    before, after = (
        db(
            sinr_loss(
                ts.AMF.weights(one(cube.samples[70:80]), doppler)[:, 0],
                truth.steering(doppler, 0 * doppler),
                truth.covariance(0, torch.complex128),
            ).mean()
        )
        for one in (ts.UnrolledJIEADM.pretrained(ts.Dictionary(8, 6), "joint"), model)
    )
    assert after > max(-6, before + 8)
    assert "another array or other terms" in cli(*train, "dictionary.learn=[gains]", status=2).err
    assert "needs data=file" in cli("train", "dictionary.learn=[gains]", out="other", status=2).err


@pytest.mark.slow
def test_training_and_studies_take_an_array(cli):
    small = ("array=planar", "array.columns=3", "array.rows=2", "radar.pulses=8")
    cli(
        "train",
        *small,
        "experiment=joint",
        "model.layers=2",
        "steps=2",
        "batches.held_out_batches=1",
        "ranges.feature_rate=1",
        out="t",
    )
    assert ts.Dictionary.load("t/weights.pt").array == ts.Array.planar(3, 2)
    cases = "+cases={plane:{},ring:{array:{kind:circular,elements:7}}}"
    for study in ("ranking", "filters", "detection"):
        run = cli(
            "evaluate",
            *small,
            cases,
            f"study={study}",
            "study.trials=2",
            "sizes.quick.threshold_trials=2",
            "solver=sbl",
            "detector=amf",
            out=study,
        )
        table = pd.read_csv(run.folder / "report" / ("sinr_loss.csv" if study == "filters" else "summary.csv"))
        assert set(table.case) == {"plane", "ring"} and table.sinr_loss_db.median() > -4
    assert "needs a uniform line" in cli("evaluate", *small, "study=profiles", status=2).err
