"""Time per snapshot and iteration."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.dense import Dense
from benchmarks.timing import Rows, alternate, ratio, snapshots
from torchstap import (
    ADM,
    IAA,
    JIEADM,
    SBL,
    Array,
    BasisPursuit,
    Dictionary,
    UnrolledJIEADM,
    UnrolledSBL,
    calibrate_dictionary,
)

PAPER = Dictionary(10, 10)


def _dense(x: torch.Tensor) -> tuple[Callable[[], object], float]:
    """The baseline on one problem, in its faster layout. It has no batch, so its time grows with the problems."""
    layouts = {str(columns): partial(Dense(columns=columns), x.numpy(force=True), 500) for columns in (False, True)}
    for baseline in layouts.values():
        np.testing.assert_allclose(
            baseline(), JIEADM(PAPER, tol=0, noise_power=1.0)(x).gain_phase.numpy(force=True), atol=1e-3
        )
    times = alternate({name: (baseline, 1) for name, baseline in layouts.items()}, rounds=3)
    return layouts[min(times, key=lambda name: np.median(times[name]))], 500 * len(x)


def _matrix_product() -> tuple[Callable[[], object], float]:
    matrix = torch.randn(2000, 2000)
    return lambda: matrix @ matrix, 2 * 2000**3


def kernel(_: torch.device) -> Rows:
    x, fixed, default = snapshots(32, 11), JIEADM(PAPER, tol=0, noise_power=1.0), JIEADM(PAPER, noise_power=1.0)
    long = partial(JIEADM(Dictionary(128, 22), tol=0, max_iter=100, noise_power=1.0), snapshots(2, 11, 128, 22))
    times = alternate(
        {
            "dense": _dense(x[0]),
            "kernel": (partial(fixed, x), 500 * 352),
            "stopping": (partial(default, x), 11 * default(x).iterations.sum().item()),
            "adm": (partial(ADM(PAPER, tol=0, noise_power=1.0), x), 500 * 352),
            "long": (long, 100 * 2 * 11 * (128 * 22) / (10 * 10)),
            "dense one": _dense(x[0, :1]),
            "kernel one": (lambda: [fixed(problem[:1]) for problem in x[:20]], 500 * 20),
        },
        rounds=31,
    )
    yield "dense baseline, 11 snapshots", np.median(times["dense"]) * 1e6, "µs"
    yield "kernel, 32 problems of 11 snapshots", np.median(times["kernel"]) * 1e6, "µs"
    yield "  over the dense baseline", ratio(times["dense"], times["kernel"]), "×"
    yield "  the same with the default stopping rule", ratio(times["dense"], times["stopping"]), "×"
    yield "  the stopping rule's cost", 100 * (ratio(times["stopping"], times["kernel"]) - 1), "%"
    yield "kernel, one snapshot, over the dense baseline", ratio(times["dense one"], times["kernel one"]), "×"
    yield "JIE-ADM's time over ADM's", ratio(times["kernel"], times["adm"]), "×"
    yield "time for a grid point at 128 × 22, over that at 10 × 10", ratio(times["long"], times["kernel"]), "×"


def arrays(_: torch.device) -> Rows:
    """The kernel's time for a grid point and iteration, and the time to learn a dictionary."""
    shapes = {
        "uniform": Array.linear(12),
        "planar 4 × 3": Array.planar(4, 3),
        "circle of 12": Array.circular(12),
        "line of 8 with gaps": Array.linear([0, 1, 2, 4, 7, 8, 10, 11]),
        "uniform 32": Array.linear(32),
        "planar 8 × 4": Array.planar(8, 4),
    }
    contenders = {}
    for name, array in shapes.items():
        dictionary = Dictionary(10, array.elements, array=array)
        problems = 2 * max(1, 40_000 // dictionary.columns)
        solve = partial(
            JIEADM(dictionary, tol=0, max_iter=300, noise_power=1.0), snapshots(problems, 11, 10, array.elements)
        )
        contenders[name] = (solve, problems * dictionary.columns)
    times = alternate(contenders, rounds=15)
    for name, array in shapes.items():
        if not array.uniform:
            line = "uniform 32" if array.elements == 32 else "uniform"
            what = f"time for a grid point, {name}, over a uniform line of {shapes[line].elements}"
            yield what, ratio(times[name], times[line]), "×"
    cells = snapshots(1, 32)[0]
    learning = alternate(
        {
            "fit": (partial(calibrate_dictionary, PAPER, cells), 1),
            "sbl": (partial(SBL(PAPER, noise_power=1.0), cells), 1),
        }
    )
    yield "calibrate_dictionary, 32 cells of 10 × 10", np.median(learning["fit"]), "s"
    yield "  over one solve of them by SBL", ratio(learning["fit"], learning["sbl"]), "×"


def threads(_: torch.device) -> Rows:
    def on(count: int, work: Callable[[], object]) -> tuple[Callable[[], object], float]:
        return lambda: (torch.set_num_threads(count), work()), 1

    before = torch.get_num_threads()
    solve = partial(JIEADM(Dictionary(16, 14), tol=0, max_iter=150, noise_power=1.0), snapshots(1, 304, 16, 14))
    product = _matrix_product()[0]
    times = alternate({"1": on(1, solve), "2": on(2, solve), "product 1": on(1, product), "product 2": on(2, product)})
    torch.set_num_threads(before)
    yield "one problem of 304 snapshots at 16 × 14, two threads over one", ratio(times["1"], times["2"]), "×"
    yield "a large matrix product, two threads over one", ratio(times["product 1"], times["product 2"]), "×"


def operations_per_iteration(tol: float) -> int:
    """Torch operations that are not mere views, each a launch on a GPU."""

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += not function.is_view
            return function(*args, **kwargs or {})

    def count(iterations: int) -> int:
        with Counter() as counter:
            JIEADM(PAPER, tol=tol, max_iter=iterations, backend="torch", noise_power=1.0)(x)
        return counter.count

    x = snapshots(2, 2)
    count(1)
    return count(3) - count(2)


def torch_path(device: torch.device) -> Rows:
    x = snapshots(32, 11).to(device)
    times = alternate(
        {
            "dense": _dense(x[0].cpu()),
            "torch": (partial(JIEADM(PAPER, tol=0, max_iter=150, backend="torch", noise_power=1.0), x), 150 * 352),
            "adm": (partial(ADM(PAPER, tol=0, max_iter=150, backend="torch", noise_power=1.0), x), 150 * 352),
        }
    )
    yield (
        "torch path, 32 problems of 11 snapshots, over the dense baseline",
        ratio(times["dense"], times["torch"]),
        "×",
    )
    yield "JIE-ADM's time over ADM's", ratio(times["torch"], times["adm"]), "×"
    yield "operations in an iteration of fixed length", operations_per_iteration(0), ""
    yield "operations in an iteration with the stopping rule", operations_per_iteration(1e-4), ""


def other_solvers(device: torch.device) -> Rows:
    for backend, problems in (("auto", 32), ("torch", 4)):
        x = snapshots(problems, 10).to(device)
        models = {
            name: UnrolledJIEADM.pretrained(PAPER, name, backend=backend, noise_power=1.0).to(device)
            for name in ("base", "joint")
        }
        solvers = {"fixed": JIEADM(PAPER, backend=backend, noise_power=1.0), **models}
        times = alternate({name: (partial(solver, x), 1) for name, solver in solvers.items()}, rounds=5)
        for name, model in models.items():
            yield (
                f'"{name}" over 500 iterations, backend {model.backend_for(x)}',
                ratio(times["fixed"], times[name]),
                "×",
            )
    solvers = {
        "JIE-ADM": JIEADM(PAPER, noise_power=1.0),
        "SBL": SBL(PAPER, noise_power=1.0),
        "IAA": IAA(PAPER, noise_power=1.0),
        "BasisPursuit": BasisPursuit(PAPER, noise_power=1.0),
    }
    times = alternate({name: (partial(solver, x[:2]), 2) for name, solver in solvers.items()}, rounds=3)
    for name in solvers:
        yield f"{name}, a problem of 10 snapshots", np.median(times[name]) * 1e3, "ms"


def finding_the_noise(device: torch.device) -> Rows:
    """What a solver without a `noise_power` takes, beside one with it."""
    makers = {"JIE-ADM": JIEADM, "base": UnrolledJIEADM.pretrained, "UnrolledSBL": UnrolledSBL.pretrained}
    for name, make in makers.items():
        for problems, cells in ((1, 1), (1, 10), (32, 10)):
            x, solvers = snapshots(problems, cells).to(device), (make(PAPER), make(PAPER, noise_power=1.0))
            found, given = alternate({one: (partial(one.to(device), x), 1) for one in solvers}, rounds=9).values()
            yield (
                f"{name} on {problems} × {cells} snapshots: time over that with a noise power",
                ratio(found, given),
                "×",
            )
