"""Running jobs side by side, on torch's own threads where that is possible.

After each of torch's operations its OpenMP threads spin for milliseconds. Other threads would have to share the
cores with them, which costs an unrolled model a quarter of its time.
"""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from multiprocessing import parent_process
from pathlib import Path
from typing import Any

import torch

Job = Callable[[], object]
# Linux's flag for a process that was forked and has not started a program since.
_FORKED = 0x40
# OpenMP's `omp_pause_soft`, which ends the threads and keeps the settings.
_SOFT_PAUSE = 1
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_together(jobs: Sequence[Job]) -> None:
    """Each job gets a thread at once, so they may wait for each other. The first runs on the caller's."""
    if len(jobs) == 1:
        jobs[0]()
    elif not _run_on_openmp(jobs):
        with ThreadPoolExecutor(len(jobs) - 1) as pool:
            others = [pool.submit(job) for job in jobs[1:]]
            jobs[0]()
            for other in others:
                other.result()


@cache
def _openmp(process: int) -> Any:
    """Torch's library. A forked process goes without, as it would wait for ever for threads that it did not inherit."""
    status = Path(f"/proc/{process}/stat")
    if not status.exists() or parent_process() or int(status.read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
        return None
    library = ctypes.CDLL(torch._C.__file__)
    if not hasattr(library, "GOMP_parallel_start") or not hasattr(library, "omp_pause_resource_all"):
        return None
    # Torch's own work would hang there too, once we have started the threads. So they end before each fork.
    os.register_at_fork(before=partial(library.omp_pause_resource_all, _SOFT_PAUSE))
    return library


def _run_on_openmp(jobs: Sequence[Job]) -> bool:
    """False, with nothing done, if OpenMP is absent or grants fewer threads."""
    if not (openmp := _openmp(os.getpid())):
        return False
    errors: list[BaseException] = []

    @_WORK
    def other(_: object) -> None:
        try:
            if openmp.omp_get_num_threads() == len(jobs):
                jobs[openmp.omp_get_thread_num()]()
        except BaseException as error:  # It cannot pass through C.
            errors.append(error)

    try:
        openmp.GOMP_parallel_start(other, None, len(jobs))
        if granted := openmp.omp_get_num_threads() == len(jobs):
            jobs[0]()
    finally:
        openmp.GOMP_parallel_end()
    if errors:
        raise errors[0]
    return granted
