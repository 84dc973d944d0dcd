import numpy as np
import pytest
import torch

from tests.helpers import db, simulate
from torchstap import Clutter, InputError, Jammer, estimate_noise_power, read_mountaintop
from torchstap.io import chirp, compress


def test_compression_equals_a_correlation():
    cube, replica = simulate(30, (), 2, 2).cube, chirp(5e5, 9e-6, 1e6)
    np.testing.assert_allclose(replica, np.exp(1j * np.pi * 5e5 / 9e-6 * (np.arange(-4, 5) * 1e-6) ** 2))
    np.testing.assert_allclose(compress(cube, replica)[:, 1, 0], np.correlate(cube[:, 1, 0], replica) / 3)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clutter": Clutter(-30)},
        {"clutter": Clutter(60, slope=2)},
        {"clutter": Clutter(motion=1), "jammers": [Jammer(0.2)]},
    ],
)
def test_noise_estimate_under_clutter(options, scale):
    cube = simulate(60, (), 10, 10, dtype=torch.complex64, **options).cube * scale
    assert abs(db(estimate_noise_power(cube) / scale**2)) < 0.5
    cube[:10], cube[..., 2] = 0, 0
    assert abs(db(estimate_noise_power(cube) / scale**2)) < 1


def test_noise_estimate_refuses_what_it_cannot_know():
    for cube in (simulate(1).cube, torch.zeros(50, 4, 4) * 1j, torch.ones(50, 4, 4) * 1j):
        with pytest.raises(InputError, match=r"give data\.noise_power"):
            estimate_noise_power(cube)


def test_mountaintop(mountaintop):
    cube = read_mountaintop(mountaintop)
    assert cube.samples.shape == (304, 16, 14)
    assert cube.radar.range(torch.tensor(146)).item() == pytest.approx(152e3, abs=500)
    assert db(estimate_noise_power(cube.samples)) == pytest.approx(51.5, abs=1)


@pytest.mark.parametrize("sizes", [(60, 4, 64), (20, 4, 64), (6, 10, 10)])
def test_the_noise_of_a_wide_array_with_few_pulses(sizes):
    assert estimate_noise_power(simulate(sizes[0], (), *sizes[1:]).cube) == pytest.approx(1, abs=0.2)
