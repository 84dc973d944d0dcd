"""JIE-ADM as one would write it for a GPU without a kernel: in JAX under `jit`, and in torch under a CUDA graph.

Each library runs it by the two factors of Φ, and by FFT. Torch also runs our own torch path, which is in real numbers.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap import JIEADM, Dictionary

BETA, RHO, TAU = 0.1, 0.01, 0.99
FORMS = ("factors", "FFT")


def _factor(length: int, bins: int) -> np.ndarray:
    phase = 2 * np.pi * np.outer(np.arange(length), np.fft.fftfreq(bins))
    return (np.exp(1j * phase) / math.sqrt(bins)).astype(np.complex64)


def operators(library: Any, form: str, sizes: tuple[int, ...], place: Callable) -> tuple[Callable, Callable]:
    """Φ and Φᴴ, with the bins in the order of an FFT. `place` puts a NumPy array on the device."""
    pulses, elements, doppler_bins, spatial_bins = sizes
    if form == "FFT":
        forward, back = partial(library.fft.fft, norm="ortho"), partial(library.fft.ifft, norm="ortho")
        return (
            lambda profile: back(back(profile, None, -2)[..., :pulses, :], None, -1)[..., :elements],
            lambda x: forward(forward(x, spatial_bins, -1), doppler_bins, -2),
        )
    along, across = _factor(pulses, doppler_bins), _factor(elements, spatial_bins)
    factors = [place(np.ascontiguousarray(one)) for one in (along, across.T, along.conj().T, across.conj())]
    return lambda profile: factors[0] @ profile @ factors[1], lambda x: factors[2] @ (x @ factors[3])


def iteration(library: Any, synthesise: Callable, analyse: Callable, x: Any, inverse_energy: Any, state: Any) -> Any:
    """The paper's six lines, for snapshots (B, L, N, M). `library` is torch or `jax.numpy`."""
    profile, fit, corrected, multiplier = state
    aim = corrected + multiplier / BETA
    gap = aim - fit
    trial = profile + analyse(gap * (TAU / (1 + RHO * BETA)))
    profile = trial * (1 - TAU / BETA / library.abs(trial).clip(TAU / BETA))
    fit = synthesise(profile)
    explained = fit + gap * (RHO * BETA / (1 + RHO * BETA))
    free = (x.conj() * (explained - multiplier / BETA)).sum((1, 2)) * inverse_energy
    excess = (free.sum(1) - x.shape[-1]) / inverse_energy.sum(1)
    corrected = (free - excess[:, None] * inverse_energy)[:, None, None] * x
    return profile, fit, corrected, multiplier - BETA * (explained - corrected)


def _prepared(library: Any, form: str, sizes: tuple[int, ...], place: Callable, x: Any) -> tuple[Callable, Any]:
    """The step, and the state that it starts from."""
    synthesise, analyse = operators(library, form, sizes, place)
    inverse_energy, zero = 1 / (library.abs(x) ** 2).sum((1, 2)), 0 * x
    return partial(iteration, library, synthesise, analyse, x, inverse_energy), (analyse(zero), zero, x, zero)


def in_torch(form: str, x: Tensor, sizes: tuple[int, ...], iterations: int) -> Callable[[], Tensor]:
    step, start = _prepared(torch, form, sizes, partial(torch.as_tensor, device=x.device), x)

    def solve() -> Tensor:
        state = start
        for _ in range(iterations):
            state = step(state)
        return state[0]

    return solve


def in_jax(form: str, x: Tensor, sizes: tuple[int, ...], iterations: int) -> Callable[[], Any]:
    import jax

    @jax.jit
    def solve(x: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # By default it takes TF32, which loses the noise.
            step, start = _prepared(jax.numpy, form, sizes, jax.numpy.asarray, x)
            return jax.lax.fori_loop(0, iterations, lambda _, state: step(state), start)[0]

    placed = jax.numpy.asarray(x.numpy(force=True))
    return lambda: solve(placed).block_until_ready()


def jax_has_a_gpu() -> bool:
    if not find_spec("jax"):
        return False
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # It would take three quarters of the memory.
    import jax

    return jax.default_backend() == "gpu"


def graphed(work: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """`work` as a CUDA graph."""
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):  # Autograd would else tie the weights to the default stream.
        work()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = work()
    # The graph reads the tensors that `work` holds, so that must live as long.
    return lambda kept=work: graph.replay() or result


def rivals(x: Tensor, dictionary: Dictionary, iterations: int) -> dict[str, Callable[[], Any]]:
    """Each solves `x` and gives the profile, over ‖Φ‖ and with the bins in the order of an FFT, but for the first."""
    solver = JIEADM(dictionary, BETA, RHO, TAU, 0, iterations, noise_power=1.0, backend="torch")
    solver.validate = False
    found = {"torch under a CUDA graph, our torch path": graphed(lambda: solver(x).profile)}
    for form in FORMS:
        found[f"torch under a CUDA graph, by {form}"] = graphed(in_torch(form, x, dictionary.sizes, iterations))
        if jax_has_a_gpu():
            found[f"JAX under jit, by {form}"] = in_jax(form, x, dictionary.sizes, iterations)
    return found
