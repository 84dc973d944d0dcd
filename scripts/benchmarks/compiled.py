"""`backend="compiled"` against the eager torch path."""

import re
from functools import partial

import torch
from torch._inductor.utils import run_and_get_code

from benchmarks.timing import Rows, alternate, ratio, snapshots
from benchmarks.training import both_passes
from torchstap import JIEADM, Dictionary, UnrolledJIEADM
from torchstap.solvers.jie_adm.compiled import GRAPH_ITERATIONS

PAPER = Dictionary(10, 10)
BACKENDS = ("torch", "compiled")
# A line of Inductor's generated program that runs one of its kernels or a library's.
CALL = re.compile(
    r"^ +(?:buf\d+ = )?(?:cpp_fused\w*|triton_\w+\.run|extern_kernels\.\w+|torch\.ops\.aten\.[\w.]+)\(", re.M
)


def against_eager(device: torch.device) -> Rows:
    x = snapshots(32, 11).to(device)
    solvers = {name: JIEADM(PAPER, max_iter=100, backend=name, noise_power=1.0) for name in BACKENDS}
    solvers["compiled"](x[:2])  # Its first use compiles a probe, which is not to be counted.
    torch.compiler.reset()
    _, programs = run_and_get_code(solvers["compiled"], x)
    calls = sum(len(CALL.findall(program)) for program in programs)
    yield "kernels and library calls in an iteration with the stopping rule", calls / GRAPH_ITERATIONS, ""
    times = alternate({name: (partial(solver, x), 1) for name, solver in solvers.items()}, rounds=5)
    yield "32 problems of 11 snapshots, over the eager path", ratio(*times.values()), "×"
    models = {
        name: UnrolledJIEADM.pretrained(PAPER, backend=name, noise_power=1.0).to(device).requires_grad_()
        for name in BACKENDS
    }
    times = alternate({name: (partial(both_passes, model, x[:4]), 1) for name, model in models.items()})
    yield 'a training step of "base" on 4 problems, over the eager path', ratio(*times.values()), "×"
