import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers.dense import dense_dictionary
from torchstap import Dictionary, InputError, Radar, calibration_error
from torchstap.model import lags, pointing_bias, steering
from torchstap.support.storage import atomic_path

SIZES = [(4, 3, 9, 8), (3, 5, 6, 11)]


@pytest.mark.parametrize("sizes", SIZES)
def test_products_equal_the_dense_matrix(sizes, device):
    torch.manual_seed(0)
    dictionary, phi = Dictionary(*sizes).to(device), torch.as_tensor(dense_dictionary(*sizes)).to(device)
    profile, x = (torch.randn(shape, dtype=phi.dtype, device=device) for shape in (sizes[2:], sizes[:2]))
    assert_close(dictionary(profile).flatten(), phi @ profile.flatten())
    assert_close(dictionary.adjoint(x).flatten(), phi.mH @ x.flatten())
    assert_close(torch.linalg.matrix_norm(phi, 2).item() ** 2, float(dictionary.columns))

    power = profile.abs()
    gram = (phi * power.flatten()) @ phi.mH
    assert_close(lags.gram(dictionary, power), gram)
    assert_close(lags.pseudo_gram(dictionary, profile), (phi * profile.flatten()) @ phi.T)
    assert_close(lags.quadratic_forms(dictionary, gram).flatten(), (phi.mH @ gram @ phi).diagonal().real)


def test_grid():
    assert Dictionary(2, 3).sizes == (2, 3, 10, 15)
    assert Dictionary(2, 2, 4, 5).doppler.tolist() == [-0.5, -0.25, 0, 0.25]
    assert Dictionary(2, 2, 4, 5).spatial.tolist() == [-0.4, -0.2, 0, 0.2, 0.4]
    with pytest.raises(InputError, match="doppler_bins must be a whole number of at least 8"):
        Dictionary(8, 2, 4)


def test_physical_units():
    radar = Radar(first_range=1000, range_spacing=30)
    assert radar.ridge_slope == pytest.approx(0.834, abs=5e-4)
    assert radar.angle(torch.tensor(0.25)).item() == pytest.approx(30)
    assert radar.velocity(torch.tensor(radar.ahead_doppler)).item() == pytest.approx(100)
    assert radar.range(torch.tensor(2)).item() == 1060


def test_calibration_error_ignores_scale_and_ramp_only():
    truth = torch.ones(8, dtype=torch.complex128)
    estimate = (2 - 1j) * steering(-0.237, 8)
    assert calibration_error(truth, estimate) < 1e-20
    assert pointing_bias(truth, estimate).item() == pytest.approx(0.237)
    gains = torch.tensor([1.1, 0.9] * 4, dtype=truth.dtype)
    assert calibration_error(gains, estimate).item() == pytest.approx(0.01)


def test_ramp_matches_a_dense_search():
    errors = np.exp(1j * np.random.default_rng(0).uniform(-0.6, 0.6, 10))
    best = np.abs(np.fft.fft(errors, 2**18)).argmax() / 2**18
    found = pointing_bias(torch.as_tensor(errors), torch.ones(10, dtype=torch.complex128)).item()
    assert math.remainder(found - best, 1) == pytest.approx(0, abs=1e-5)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(RuntimeError), atomic_path(path) as partial:
        partial.write_text("half")
        raise RuntimeError
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("result.txt", "old")]
