import io

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import flawed, python, simulate, simulate_on
from tests.helpers.lista import Classic

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_same(found, expected):
    for name in ("profile", "gain_phase"):
        a, b = getattr(found, name), getattr(expected, name)
        assert (a - b).norm() <= 1e-4 * b.norm()
    assert (found.covariance() - expected.covariance()).norm() <= 1e-4 * expected.covariance().norm()
    assert_close(found.dead_channels, expected.dead_channels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda grid: ts.UnrolledJIEADM(grid, 2, rms=30.0, adaptive=True),
        lambda grid: ts.UnrolledSBL(grid, 1, width=1),
        Classic,
    ],
    ids=["jie_adm", "sbl", "own"],
)
def test_a_program_gives_the_models_result_on_damaged_data_too(make):
    # No other test has this size, so the export is the first to ask for its cached constants.
    example, x = simulate(2, 4, 3, 7, dtype=torch.complex64).cube.chunk(2)
    model = make(ts.Dictionary(3, 7, 7, 11))
    program = torch.export.export(model, (example,)).module()
    x[0, :, 1], x[1, :, :, 2] = 0, 0
    assert_same(program(x), model(x))
    assert program(x).dead_channels[1, 2]
    with pytest.raises(RuntimeError, match="NaN or infinite"):
        program(x * torch.nan)


def test_vmap_returns_a_whole_solution():
    x, model = simulate(2, 3).cube, ts.UnrolledSBL(ts.Dictionary(6, 5), 1, width=0)
    assert_same(torch.func.vmap(model)(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base", "joint", "unrolled_sbl"])
def test_the_shipped_models(name):
    example, x = simulate(4, 4, 10, 10, dtype=torch.complex64).cube.chunk(2)
    model = (ts.UnrolledSBL if name == "unrolled_sbl" else ts.UnrolledJIEADM).pretrained(ts.Dictionary(10, 10), name)
    assert_same(torch.export.export(model, (example,)).module()(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["line", "plane", "learned"])
def test_a_saved_program_loads(kind):
    array = ts.Array.planar(2, 2) if kind == "plane" else ts.Array.linear(4)
    dictionary = flawed(4, array) if kind == "learned" else ts.Dictionary(4, 4, array=array)
    model, (example, x) = ts.UnrolledSBL(dictionary, 1, width=0), simulate_on(array, 2, 2, 4).cube.chunk(2)
    torch.export.save(torch.export.export(model, (example,)), file := io.BytesIO())
    assert_same(torch.export.load(io.BytesIO(file.getvalue())).module()(x), model(x))


@pytest.mark.slow
def test_a_program_that_returns_tensors_runs_without_torchstap(tmp_path):
    class Profiles(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.solver = ts.UnrolledJIEADM(ts.Dictionary(6, 5), 2)

        def forward(self, x):
            return self.solver(x).profile

    x = simulate(dtype=torch.complex64).cube
    torch.export.save(torch.export.export(Profiles(), (x,)), tmp_path / "model.pt2")
    torch.save((x, Profiles()(x).detach()), tmp_path / "data.pt")
    code = (
        "import sys, torch; sys.modules['torchstap'] = None; x, expected = torch.load('data.pt');"
        "print(((torch.export.load('model.pt2').module()(x) - expected).norm() / expected.norm()).item(), "
        "file=open('error', 'w'), flush=True)"
    )
    python("-c", code, cwd=tmp_path)
    assert float((tmp_path / "error").read_text()) < 1e-5
