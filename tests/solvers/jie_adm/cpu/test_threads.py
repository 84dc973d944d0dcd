import os
import threading
from functools import partial

import pytest

from tests.helpers import python
from torchstap.solvers.jie_adm.cpu import threads


@pytest.fixture(params=["torch's", "own"])
def run_together(request, monkeypatch):
    if request.param == "own":
        monkeypatch.setattr(threads, "_openmp", lambda _: None)
    return threads.run_together


def test_jobs_can_wait_for_each_other(run_together):
    everyone, seen = threading.Barrier(3), {}
    run_together(
        [partial(lambda job: seen.update({job: (everyone.wait(30), threading.get_ident())}), n) for n in range(3)]
    )
    assert len(seen) == 3 and seen[0][1] == threading.get_ident()


@pytest.mark.parametrize("jobs", [[lambda: 1 / 0, int], [int, lambda: 1 / 0]])
def test_an_error_reaches_the_caller(run_together, jobs):
    with pytest.raises(ZeroDivisionError):
        run_together(jobs)


LIMITED_AND_FORKED = """
import os, signal, threading, torch
torch.set_num_threads(2)
torch.ones(10**6).sum()
if os.fork() == 0:
    signal.alarm(60)
    from torchstap.solvers.jie_adm.cpu.threads import run_together
    run_together([threading.Barrier(2).wait] * 2)
    os._exit(0)
from torchstap.solvers.jie_adm.cpu.threads import run_together
run_together([threading.Barrier(3, timeout=60).wait] * 3)
print(os.wait()[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_neither_a_fork_nor_a_limit_on_openmp_hangs():
    assert python("-c", LIMITED_AND_FORKED, env=os.environ | {"OMP_THREAD_LIMIT": "2"}).strip() == "0"


FORKED_AFTER_THE_KERNEL = """
import os, signal, torch
from torchstap.solvers.jie_adm.cpu.threads import run_together
torch.set_num_threads(3)
for _ in range(3):
    run_together([int] * 3)
    if os.fork() == 0:
        signal.alarm(30)
        os._exit(int(torch.ones(10**6).sum() != 10**6))
    print(os.wait()[1], torch.get_num_threads())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_torch_works_in_a_process_that_is_forked_after_the_kernel():
    assert python("-c", FORKED_AFTER_THE_KERNEL).splitlines() == ["0 3"] * 3
