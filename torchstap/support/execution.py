"""The conditions that torch code runs under: lowered precision, tracing and transforms."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

# Iterations between looking whether every problem has stopped. On a GPU, see `worth_asking`.
SYNCHRONISE_EVERY = 25
HOST = torch.device("cpu")


def is_readable(value: Tensor) -> bool:
    """Whether Python can look at the values, which it cannot on the meta device, under `vmap` or in an export."""
    if torch.compiler.is_compiling():
        return not (value.is_meta or torch.compiler.is_exporting())
    return not (value.is_meta or torch._C._are_functorch_transforms_active())


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, which only torch's own operations pass on."""
    return torch.autograd.forward_ad._current_level >= 0


@contextmanager
def lasting() -> Iterator[None]:
    """For making tensors that outlive this call: a later one may need them in an autograd graph.

    An export gets them as constants. Its own tensors hold no values, and would spoil every later call.
    """
    with torch.inference_mode(False), ExitStack() as stack:
        if torch.compiler.is_exporting():
            stack.enter_context(_disable_current_modes())
            stack.enter_context(torch._C.DisableTorchFunction())
        yield


def untraced(make: Callable[..., Any], *arguments: Any) -> Any:
    """The result of `make`, which may read files and values, even under a transform, an export or the compiler."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(untraced)(make, *arguments)
    with ThreadPoolExecutor(1) as pool:  # Torch's modes and transforms hold for one thread.
        return pool.submit(make, *arguments).result()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast and TF32, whose 8 and 11 bits are too few for the noise under 50 dB of clutter."""
    kind = device.type
    lowered = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with (
        torch.autocast(kind, enabled=False) if lowered else nullcontext(),
        nullcontext() if torch.compiler.is_compiling() else _FULL_PRODUCTS,
    ):
        yield


def full_precision_behind(results: Iterable[Tensor]) -> None:
    """Suspend TF32 in any backward pass, from when it reaches one of `results` until it ends."""
    if not torch.compiler.is_compiling():
        for result in results:
            if result.grad_fn is not None and is_readable(result):
                result.register_hook(_until_backward_ends)


def _until_backward_ends(_: Tensor) -> None:
    stack = ExitStack()
    stack.enter_context(_FULL_PRODUCTS)
    close = stack.close
    weakref.finalize(close, stack.close)  # A backward pass that fails drops its callbacks without calling them.
    torch.autograd.Variable._execution_engine.queue_callback(close)


class _FullProducts:
    """Torch's switches are shared by all threads, so only the last to leave may put them back."""

    def __init__(self) -> None:
        self.lock, self.inside, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            _suspend_short_products(self.undo)
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.undo.close()


_FULL_PRODUCTS = _FullProducts()


def _suspend_short_products(stack: ExitStack) -> None:
    """Torch's switches form a tree, and one that is not set reads as its parent does.

    Going down from the root therefore meets only those that were set, and the others go on inheriting afterwards.
    """
    backends: Any = torch.backends
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # Torch refuses to read this older switch once the tree is set against it.
        older = "highest"
    products = (backends.cuda.matmul, backends.mkldnn.matmul)
    for switch in (backends, backends.cudnn, backends.mkldnn, backends.cudnn.conv, backends.mkldnn.conv, *products):
        if (precision := switch.fp32_precision) != "ieee":
            stack.callback(setattr, switch, "fp32_precision", precision)
            switch.fp32_precision = "ieee"
        elif older != "highest" and switch in products:  # The older switch is about to set it.
            stack.callback(setattr, switch, "fp32_precision", "none")
    if older != "highest":
        stack.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")


def worth_asking(device: torch.device, done: int, every: int = SYNCHRONISE_EVERY) -> bool:
    """Whether to look if every problem has stopped, after `done` iterations. The CPU looks after `every` so many.

    A GPU must be waited for, so it is asked after `SYNCHRONISE_EVERY`, and then each time that the count has doubled.
    """
    if device.type == "cpu":
        return done % every == 0
    return done % SYNCHRONISE_EVERY == 0 and (done // SYNCHRONISE_EVERY).bit_count() == 1
