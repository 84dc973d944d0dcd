"""How the default backend decides on the GPU kernel."""

import sys
from functools import cache

import pandas as pd
import pytest
import torch

from tests import emulated
from torchstap import ADM, JIEADM, Dictionary, InputError, UnrolledJIEADM
from torchstap.cli import check
from torchstap.solvers import adm, backends, iteration
from torchstap.solvers.gpu import trial
from torchstap.solvers.gpu.trial import Verdict

launch = pytest.importorskip("torchstap.solvers.gpu.launch", reason="Triton is published for Linux only")
DEVICE, SMALL = "cpu" if launch.INTERPRETED else "cuda", Dictionary(6, 5, 13, 12)


@pytest.fixture
def verdict(monkeypatch):
    """A short trial that is not remembered."""
    monkeypatch.setattr(trial, "ITERATIONS", 3)
    monkeypatch.setattr(trial, "ROUNDS", 1)
    return lambda solver: trial.verdict_on.__wrapped__(solver.load_of(torch.zeros(1, 6, 5, device=DEVICE)))


@pytest.fixture
def gpu(monkeypatch):
    """An emulated device on which a trial may run."""
    monkeypatch.setattr(backends, "trial_obstacle", lambda _: None)
    monkeypatch.setattr(backends, "_on_gpu", lambda _: True)
    with emulated.EmulatedDevice():
        yield emulated.DEVICE


@pytest.mark.parametrize("make", [JIEADM, UnrolledJIEADM.pretrained])
def test_the_kernel_has_the_right_values(make, verdict):
    found = verdict(make(SMALL))
    assert 0 < found.difference < trial.TOLERANCE / 10 and found.speed_up > 0


@pytest.mark.parametrize("error", [1e-3, torch.nan])
@pytest.mark.parametrize("field", ["profile", "correction"])
def test_wrong_values_fail_with_a_warning(field, error, verdict, monkeypatch):
    def wrong(problem, **options):
        outcome = iteration.iterate(problem, **options)
        return (
            outcome if problem.projector is None else outcome._replace(**{field: getattr(outcome, field) * (1 + error)})
        )

    monkeypatch.setattr(launch, "iterate_triton", wrong)
    with pytest.warns(UserWarning, match="differs from the torch path by (1.0e-03|nan) .* keeps to the torch path"):
        assert not verdict(JIEADM(SMALL)).right


def test_a_kernel_that_does_not_build_fails_with_a_warning(verdict, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(launch, "iterate_triton", broken)
    with pytest.warns(UserWarning, match="Failed to find C compiler"):
        assert not verdict(JIEADM(SMALL)).passed


@pytest.mark.parametrize(("kernel_seconds", "passed"), [(1, True), (3, False)])
def test_it_must_be_the_faster(kernel_seconds, passed, verdict, monkeypatch):
    monkeypatch.setattr(launch, "iterate_triton", iteration.iterate)
    times = [2, kernel_seconds]
    monkeypatch.setattr(trial, "_seconds", lambda _: times.pop())
    found = verdict(JIEADM(SMALL))
    assert (found.speed_up, found.passed) == (2 / kernel_seconds, passed)


@pytest.mark.parametrize(
    ("found", "backend"), [(Verdict(1e-6, 5), "triton"), (Verdict(1e-6, 0.9), "torch"), (Verdict(1e-3, 5), "torch")]
)
def test_the_default_backend_follows_the_verdict(found, backend, gpu, monkeypatch):
    monkeypatch.setattr(adm, "verdict_on", lambda _: found)
    x = torch.zeros(2, 6, 5, dtype=torch.complex64, device=gpu)
    assert JIEADM(SMALL).backend_for(x) == backend
    assert JIEADM(SMALL).backend_for(x.to(torch.complex128)) == UnrolledJIEADM(SMALL).backend_for(x) == "torch"


@pytest.mark.parametrize("fault", ["ImportError", "OSError", "AttributeError"])
def test_a_triton_that_fails_to_import_leaves_the_torch_path(fault, gpu, monkeypatch, tmp_path):
    (tmp_path / "triton.py").write_text(f"raise {fault}('libtriton is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("triton", launch.__name__):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(backends, "_import_failure", cache(backends._import_failure.__wrapped__))
    x = torch.ones(2, 6, 5, dtype=torch.complex64, device=gpu)
    with pytest.warns(UserWarning, match=f"fails to import .{fault}: libtriton is missing"):
        assert JIEADM(SMALL).backend_for(x) == "torch"
    assert JIEADM(SMALL, max_iter=2)(x).profile.device == gpu
    with pytest.raises(InputError, match="libtriton is missing"):
        JIEADM(SMALL, backend="triton")(x)


def test_like_loads_share_a_trial_of_bounded_size():
    def load(solver, *shape):
        return solver.load_of(torch.empty(*shape, *solver.dictionary.sizes[:2], device="meta"))

    assert load(JIEADM(SMALL), 5, 7, 11) == load(JIEADM(SMALL, beta=1), 32, 8) != load(ADM(SMALL), 32, 8)
    huge = load(JIEADM(Dictionary(128, 22)), 10_000, 600)
    assert trial.MOST_POINTS / 2 < huge.problems * huge.snapshots * 640 * 110 <= trial.MOST_POINTS


@pytest.mark.parametrize(
    ("found", "words", "status"),
    [
        (Verdict(2e-6, 12), "by 2.0e-06 and is 12 times as fast, so the default backend takes it", 0),
        (Verdict(failure="no compiler"), "fails (no compiler), so the default backend keeps to the torch path", 0),
        (Verdict(0.1, 12), "These differ from the CPU: JIEADM on Triton", 1),
    ],
)
def test_the_check_command_reports_values_and_speed(found, words, status, gpu, cli, monkeypatch):
    monkeypatch.setattr(check, "verdict_on", lambda _: found)
    monkeypatch.setattr(check, "_works", lambda _: [])
    run = cli("check", "device=cuda", status=status)
    assert words in run.out
    assert pd.read_csv(run.folder / "triton.csv")["taken"].tolist() == [found.passed] * 4
