"""The shared likelihood and its derivatives, against dense matrices and autograd."""

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import flawed, simulate_on
from torchstap.model.learned import TERMS
from torchstap.simulation import seeded_generator
from torchstap.solvers.sbl.derivatives import Echoes, derivatives
from torchstap.solvers.sbl.grids import fine_grid
from torchstap.solvers.sbl.likelihood import Hyperparameters, Likelihood
from torchstap.solvers.sbl.step import step
from torchstap.solvers.sbl.unknowns import lay_out

PULSES, SNAPSHOTS = 3, 2
GRIDS = {
    "line": lambda: fine_grid(ts.Dictionary(PULSES, 5), 1),
    "wide line": lambda: fine_grid(ts.Dictionary(PULSES, 7), 1),
    "plane": lambda: ts.Dictionary(PULSES, 4, 7, 20, array=ts.Array.planar(2, 2)),
    "learned": lambda: flawed(PULSES, ts.Array.circular(5), 7, 20),
}


@pytest.fixture(params=[(name, damaged) for name in GRIDS for damaged in (False, True)], ids=str)
def posed(request):
    """One problem with every flaw, and with a dead channel and a lost pulse if it is damaged."""
    (name, damaged), generator = request.param, seeded_generator(1)
    grid = GRIDS[name]()
    live = torch.ones(PULSES, grid.elements, dtype=torch.bool)
    live[1], live[:, 2] = not damaged, not damaged
    x = simulate_on(grid.nominal, SNAPSHOTS, 1, PULSES, dtype=torch.complex128, clutter=ts.Clutter(10)).cube * live
    unknowns = lay_out(grid.nominal, PULSES, TERMS, TERMS, 2.1, x.device)
    flaws = unknowns.vector(0.05 * torch.randn(1, len(unknowns.slots), generator=generator).double())
    power = torch.rand(1, *grid.sizes[2:], generator=generator).double() * 10 / grid.columns
    return Likelihood(x, live.view(1, -1), grid, unknowns), Hyperparameters(power, torch.ones(1).double(), flaws)


def dense(likelihood, model):
    """Φ and R over the live samples, from the steering vectors in the user's units."""
    grid, live = likelihood.grid, likelihood.live[0]
    found = likelihood.unknowns.physical(model.flaws)
    doppler = ts.model.frequency_grid(grid.doppler_bins)
    vectors = found.steering(grid, doppler, grid.looks)[0]
    phi = (vectors * likelihood.unknowns.parts(model.flaws).gains.exp()).flatten(2).flatten(0, 1).T[live]
    noise = likelihood.unknowns.parts(model.flaws).gains.exp().abs().square().tile(PULSES)[0, live]
    return phi, (phi * model.power.flatten()) @ phi.mH + noise.diag()


def dense_costs(likelihood, model):
    covariance, x = dense(likelihood, model)[1], likelihood.x[0].flatten(1)[:, likelihood.live[0]].T
    return (x.conj() * torch.linalg.solve(covariance, x)).sum(0).real + torch.linalg.slogdet(covariance).logabsdet


def test_costs_and_mackays_ratio_equal_dense_ones(posed):
    likelihood, model = posed
    assert_close(likelihood.at(model).costs()[0], dense_costs(likelihood, model))
    (phi, covariance), x = dense(likelihood, model), likelihood.x[0].flatten(1)[:, likelihood.live[0]]
    filters = torch.linalg.solve(covariance, phi).conj()
    expected = (x @ filters).abs().square().mean(0) / (filters * phi).sum(0).real
    assert_close(step(likelihood, model, None).ratio.flatten(), expected)


def test_the_gradient_is_that_of_the_dense_cost(posed):
    likelihood, model = posed
    whitened = likelihood.at(model).whiten(corrected := likelihood.corrected(model.flaws))
    level = (corrected.conj() * whitened).real.sum() / (SNAPSHOTS * likelihood.live.sum())
    free = likelihood.unknowns.free(model.flaws).requires_grad_()
    scaled = Likelihood(likelihood.x / level.sqrt(), likelihood.live, likelihood.grid, likelihood.unknowns)
    dense_costs(scaled, model._replace(flaws=likelihood.unknowns.vector(free))).sum().backward()
    assert_close(derivatives(likelihood.at(model)).gradient, free.grad)


def test_the_hessian_is_that_of_the_echoes_as_a_dense_matrix(posed):
    likelihood, model = posed
    covariance, unknowns, x = likelihood.at(model), likelihood.unknowns, likelihood.corrected(model.flaws)
    slope, columns = derivatives(covariance), []
    for change in unknowns.vector(torch.eye(len(unknowns.slots)).double()).split(1):
        gains, coupling, positions, phases = unknowns.parts(change)
        columns.append(x * (gains + 1j * phases[0, :, None]) + slope.echoes.of_array(coupling, positions))
    echoes = torch.cat(columns).flatten(2)
    level = (x.conj() * covariance.whiten(x)).real.sum() / (SNAPSHOTS * likelihood.live.sum())
    expected = torch.einsum("pli,ij,qlj->pq", echoes.conj(), covariance.inverse[0], echoes).real * 2 / level
    assert_close(slope.hessian[0], expected)


def test_the_gains_hessian_from_many_snapshots_is_the_sum_of_those_from_few():
    generator = seeded_generator(2)
    x, root = (torch.randn(2, 12, *shape, dtype=torch.complex128, generator=generator) for shape in ((4, 1, 3), (12,)))
    channels, inverse = x.movedim(1, 3), root @ root.mH
    few = sum(Echoes(some).products(inverse, x.dtype) for some in channels.split(2, 3))
    assert_close(Echoes(channels).products(inverse, x.dtype), few)


def test_the_users_units_convert_back(posed):
    unknowns, flaws = posed[0].unknowns, posed[1].flaws
    assert_close(unknowns.of(unknowns.physical(flaws)) + unknowns.with_gains(unknowns.parts(flaws).gains), flaws)
