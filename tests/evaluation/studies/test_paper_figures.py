"""The curves and the spectra of a STAP paper, against dense NumPy."""

from functools import partial

import numpy as np
import pytest
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import db, simulate
from tests.helpers.dense import dense_dictionary
from torchstap.evaluation import Case, ConvergenceStudy, FilterStudy, Method, merge, run_study
from torchstap.plots import study_figures

SCENE = ts.Scene(ts.Radar(6, 4), gain_error=0, phase_error=0, noise_power=4.0, jammers=[ts.Jammer(0.3, 20)])
COVARIANCE = SCENE.covariance().numpy()


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    methods = [
        Method("optimum", ts.ADM, ts.OptimumAMF()),
        Method("smi", ts.ADM, ts.SampleMatrixAMF(60, loading=1)),
        Method("sbl_amf", ts.SBL, ts.AMF(30)),
    ]
    run_study(FilterStudy(trials=2), [Case("scene", SCENE)], methods, folder := tmp_path_factory.mktemp("filters"))
    return merge(folder).tables


def optimum_sinr(steering):
    return np.einsum("ik,ik->k", steering.conj(), np.linalg.solve(COVARIANCE, steering)).real


def test_the_loss_against_noise_shows_the_notch_and_the_improvement_factor_follows(tables):
    curves = tables["sinr_loss"]
    optimum, smi = (curves[curves.method == name].reset_index() for name in ("optimum", "smi"))
    sinr = optimum_sinr(dense_dictionary(6, 4, 100, 1))
    assert optimum.sinr_over_snr_db.tolist() == pytest.approx(10 * np.log10(sinr * 4 / 24), abs=0.01)
    assert optimum.improvement_db.tolist() == pytest.approx(
        10 * np.log10(sinr * COVARIANCE.trace().real / 24), abs=0.01
    )
    assert optimum.sinr_over_snr_db[50] < -30 and optimum.sinr_loss_db.abs().max() < 0.01
    assert smi.sinr_over_snr_db.tolist() == pytest.approx(
        (optimum.sinr_over_snr_db + smi.sinr_loss_db).tolist(), abs=0.01
    )


def test_capons_spectrum_stands_beside_the_recovered_one(tables):
    levels = {key: rows.level_db.to_numpy() for key, rows in tables["spectrum"].groupby(["method", "spectrum"])}
    true = -10 * np.log10(4 * optimum_sinr(dense_dictionary(6, 4, 30, 20)))
    assert levels["smi", "true"] == pytest.approx(true, abs=0.06)
    assert np.corrcoef(levels["smi", "estimated"], true)[0, 1] > 0.95
    recovered = levels["sbl_amf", "recovered"]
    power = 10 ** (recovered / 10)
    assert db(power.sum()) == pytest.approx(db(1000.0 + 100), abs=1.5) and power[true > 0].sum() > 0.95 * power.sum()
    figures = dict(study_figures("filters", tables))
    titles = [axis.get_title().partition("\n")[0] for axis in figures["spectrum"].axes[:3]]
    assert titles == ["Capon, true", "Capon, Loaded SMI", "Recovered, SBL"]
    assert {"sinr_loss", "improvement_factor", "loss_to_optimum"} <= set(figures)


def test_the_first_layers_of_a_model_are_a_shorter_model():
    x, grid = simulate(4).cube, ts.Dictionary(6, 5)
    assert_close(ts.UnrolledJIEADM(grid, 9).stopped_after(4)(x).profile, ts.JIEADM(grid, max_iter=4)(x).profile)
    model = ts.UnrolledSBL.pretrained(grid, noise_power=1.0)
    early, whole = model.stopped_after(3)(x), model(x)
    assert (early.iterations, whole.iterations) == (3, 12) and not early.gain_phase.allclose(whole.gain_phase)
    assert_close(model.stopped_after(12)(x).profile, whole.profile)


def test_each_point_of_the_convergence_is_the_solver_of_that_length(tmp_path):
    methods = [Method(f"{count}", partial(ts.JIEADM, max_iter=count, tol=0)) for count in (10, 100)]
    run_study(ConvergenceStudy(trials=3, points=3), [Case("paper", ts.Scene(ts.Radar(6, 4)))], methods, tmp_path)
    report = merge(tmp_path)
    curve, (short, _) = report.tables["convergence"].query("method == '100'"), report.tables["summary"].itertuples()
    assert curve.iterations.tolist() == [1, 10, 100] and curve.calibration_db.is_monotonic_decreasing
    assert curve[["calibration_db", "sinr_loss_db"]].iloc[1].tolist() == [short.calibration_db, short.sinr_loss_db]
    assert set(dict(study_figures(report.kind, report.tables))) == {"convergence", "sinr_loss"}


def test_a_solver_that_cannot_stop_early_is_named(tmp_path):
    class Direct(ts.Solver):
        def recover(self, x, live):
            return self.dictionary.adjoint(x)

    with pytest.raises(ts.InputError, match="Direct cannot stop early"):
        run_study(ConvergenceStudy(trials=1), [Case("paper")], [Method("mine", Direct)], tmp_path)
