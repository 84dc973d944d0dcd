import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from tests.helpers import emulated
from torchstap.cli.main import main

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Each full collection would walk through all of torch again.


@pytest.fixture(params=["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch, "Generator", emulated.Generator)
    # Unlike a real device, this one exists only in the thread that emulates it.
    monkeypatch.setattr("torchstap.solvers.sbl.unrolled.untraced", lambda make, *arguments: make(*arguments))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=2**34))
    with emulated.EmulatedDevice() as mode:
        yield mode


@pytest.fixture(scope="session")
def mountaintop():
    if "TORCHSTAP_DATA" not in os.environ:
        pytest.skip("set TORCHSTAP_DATA to the folder of t38pre01v1_cpi_6.mat, which is not ours to distribute")
    return Path(os.environ["TORCHSTAP_DATA"]) / "t38pre01v1_cpi_6.mat"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `torchstap` in this process, inside a scratch folder, with its output going to `out`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(command, *arguments, out="out", status=0):
        place = "sweep" if "-m" in arguments else "run"
        extra = [f"hydra.{place}.dir={out}", "progress=false"] if command != "report" and out else []
        monkeypatch.setattr(sys, "argv", ["torchstap", command, *map(str, arguments), *extra])
        code = 0
        try:
            main()
        except SystemExit as exit:
            code = exit.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return SimpleNamespace(out=printed.out, err=printed.err, folder=tmp_path / (out or ""))

    return run
