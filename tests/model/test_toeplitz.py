"""The recursive inverse, against the dense one."""

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import simulate
from torchstap.model import blocks, toeplitz
from torchstap.model.toeplitz import ToeplitzInverse
from torchstap.simulation import seeded_generator


def drawn_lags(problems, pulses, elements, cnr_db, **scene):
    """Those of clutter and a jammer, and two cells of them at about unit power."""
    scene |= {"clutter": ts.Clutter(cnr_db), "jammers": [ts.Jammer(0.25, cnr_db - 5)]}
    drawn = simulate(2, problems, pulses, elements, 3, torch.complex128, **scene)
    return drawn.covariance().view(problems, pulses, elements, pulses, elements)[
        :, :, :, 0
    ], drawn.cube / drawn.cube.std()


def dense_inverse(lags, channels, pulses):
    live = (pulses[:, :, None] & channels[:, None]).flatten(1)
    both = live[:, :, None] & live[:, None]
    return torch.linalg.inv(blocks.toeplitz(lags) * both + (~live).diag_embed()) * both


def masks(pulses, elements):
    """Of three problems: a whole one, one with a dead channel and a lost pulse, and one without three pulses."""
    channels, heard = torch.ones(3, elements, dtype=torch.bool), torch.ones(3, pulses, dtype=torch.bool)
    channels[1, 0], heard[1, 1], heard[2, [0, 2, -1]] = elements == 1, False, False
    return channels, heard


@pytest.mark.parametrize(("pulses", "elements", "cnr_db"), [(5, 1, 20), (6, 4, 20), (32, 11, 70), (24, 8, 90)])
def test_every_product_equals_the_dense_one(pulses, elements, cnr_db):
    (lags, x), (channels, heard) = drawn_lags(3, pulses, elements, cnr_db, coupling_db=-20), masks(pulses, elements)
    inverse, dense = (
        ToeplitzInverse.of(lags, channels, toeplitz.marked_missing(heard)),
        dense_inverse(lags, channels, heard),
    )
    close = {"rtol": 0, "atol": max(1e-10, 10 ** (cnr_db / 10 - 13))}
    solved = x.flatten(2) @ dense.mT
    assert_close(inverse(x).flatten(2), solved, **close)
    assert_close(inverse.gram(x) / x[0, 0].numel(), x.flatten(2).conj() @ solved.mT / x[0, 0].numel(), **close)
    phase = torch.rand(3, pulses, generator=seeded_generator(0), dtype=torch.float64).mul(1j).exp()
    dense = dense.view(3, pulses, elements, pulses, elements)
    turned = dense * phase[:, :, None, None, None] * phase[:, None, None, :, None].conj()
    assert_close(inverse.lag_sums(), blocks.lag_sums(dense), **close)
    assert_close(inverse.lag_sums(phase), blocks.lag_sums(turned), **close)


@pytest.mark.parametrize("cnr_db", [70, 100])
def test_the_floor_of_the_notch_is_right(cnr_db):
    """There the two terms of the inverse cancel to one part in the CNR."""
    lags, _ = drawn_lags(1, 32, 11, cnr_db, gain_error=0, phase_error=0)
    dense = torch.cholesky_inverse(torch.linalg.cholesky(blocks.toeplitz(lags))).view(1, 32, 11, 32, 11)
    beams = ts.Dictionary(32, 11).spatial_factor(lags.dtype, lags.device)
    found, expected = (
        blocks.over_doppler((sums @ beams * beams.conj()).sum(2), 160)
        for sums in (ToeplitzInverse.of(lags).lag_sums(), blocks.lag_sums(dense))
    )
    assert expected.min() < 1e-6 * expected.max()
    assert_close(found, expected, atol=0, rtol=10 ** (cnr_db / 10 - 12))


def test_products_with_the_matrix_itself():
    lags, x = drawn_lags(2, 6, 4, 20)
    assert_close(toeplitz.times(lags, x).flatten(2), x.flatten(2) @ blocks.toeplitz(lags).mT)
    outer = x.flatten(2).mT @ x.flip(1).flatten(2).conj()
    assert_close(toeplitz.outer_sums(x, x.flip(1)), blocks.lag_sums(outer.view(2, 6, 4, 6, 4)))


def test_derivatives_equal_finite_differences():
    (lags, x), (channels, heard) = drawn_lags(3, 5, 2, 10), masks(5, 2)

    def products(lags, x):
        hermitian = torch.cat([(lags[:, :1] + lags[:, :1].mH) / 2, lags[:, 1:]], 1)
        inverse = ToeplitzInverse.of(hermitian, channels, toeplitz.marked_missing(heard))
        return inverse(x), inverse.gram(x), inverse.lag_sums()

    inputs = (lags.clone().requires_grad_(), x.requires_grad_())
    assert torch.autograd.gradcheck(products, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(products, inputs, fast_mode=True)
