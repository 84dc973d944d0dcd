"""Keeping the compiled loops between processes. The cache only saves time, so no fault of it is an error."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from torchstap.solvers.jie_adm.cpu.team import OPTIONS

# From a full disk, or from a file that one has cut short.
FAULTS = (OSError, EOFError, UnpicklingError)


class _ForgivingCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except FAULTS:
            return self._forget()

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except FAULTS:
            self._forget()  # The index is written first, and may now name a file that older source left behind.

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def fingerprint(folder: Path) -> int:
    """A number that changes with any source file in or below `folder`."""
    content = b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return int.from_bytes(hashlib.sha256(content).digest()[:7])


SOURCE = fingerprint(Path(__file__).parent)


def cached(function: Callable[..., Any]) -> Any:
    """`function` under Numba. Its cache watches one file and the closure, so `function` must close over `SOURCE`."""
    compiled = njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache can be written.
        compiled._cache = _ForgivingCache(function)
    return compiled
