"""Every solver on a dictionary that is no uniform line, against its dense Φ."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import FIXTURES, db, flawed, simulate, simulate_on
from tests.helpers.dense import dense_dictionary, dense_jie_adm
from torchstap import (
    AMF,
    IAA,
    JIEADM,
    SBL,
    Array,
    BasisPursuit,
    DataWarning,
    Dictionary,
    Flight,
    InputError,
    LearnedDictionary,
    UnrolledJIEADM,
    calibration_error,
)  # fmt: skip
from torchstap.model import lags
from torchstap.simulation import seeded_generator

DICTIONARIES = {
    "plane": Dictionary(5, 6, 11, 23, array=Array.planar(3, 2)),
    "ring": Dictionary(4, 17, 8, 3, array=Array.circular(17, elevation_deg=-20)),
    "learned line": flawed(6, Array.linear(5), 13, 12),
    "learned circle": flawed(33, Array.circular(4), 36, 41),
}
every_dictionary = pytest.mark.parametrize("dictionary", DICTIONARIES.values(), ids=DICTIONARIES)


def dense(dictionary):
    """From the positions and the learned terms, without the package's steering code."""
    positions, mixing, phase = (
        dictionary.nominal.positions.numpy(),
        np.eye(dictionary.elements),
        np.ones(dictionary.pulses),
    )
    if isinstance(dictionary, LearnedDictionary):
        positions, phase = positions + dictionary.displacement.numpy(), dictionary.pulse_phase.numpy()
        mixing = np.diag(dictionary.gain_phase.numpy()) @ dictionary.coupling.numpy()
    spatial = mixing @ np.exp(2j * np.pi * positions @ dictionary.looks.numpy().T)
    return np.repeat(phase, dictionary.elements)[:, None] * dense_dictionary(*dictionary.sizes, spatial)


@every_dictionary
def test_products_equal_the_dense_ones(dictionary):
    phi, generator = torch.tensor(dense(dictionary)), seeded_generator(0)
    profile = torch.randn(dictionary.sizes[2:], dtype=phi.dtype, generator=generator)
    x, power = simulate(3, (), *dictionary.sizes[:2]).cube, profile.abs()
    gram, scatter = (phi * power.flatten()) @ phi.mH, x.flatten(1).T @ x.flatten(1).conj()
    assert_close(dictionary(profile).flatten(), phi @ profile.flatten())
    assert_close(dictionary.adjoint(x).flatten(1), x.flatten(1) @ phi.conj())
    assert_close(lags.gram(dictionary, power), gram)
    assert_close(
        lags.gram_inverse(dictionary, power, torch.tensor(2.0)), torch.linalg.inv(gram + 2 * torch.eye(len(phi)))
    )
    assert_close(lags.pseudo_gram(dictionary, profile), (phi * profile.flatten()) @ phi.T)
    assert_close(lags.mean_response(dictionary, x).flatten(), (phi.mH @ scatter @ phi).diagonal().real / 3)
    points = dictionary.doppler.repeat_interleave(dictionary.spatial_bins), dictionary.looks.repeat(len(power), 1)
    assert_close(lags.gram_at(dictionary, power.flatten(), *points), gram)


@every_dictionary
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_jie_adm_equals_the_dense_transcription(dictionary, backend):
    x, options = (
        simulate(3, (), *dictionary.sizes[:2]).cube,
        {"beta": 0.2, "tol": 0.02, "max_iter": 40, "noise_power": 3.0},
    )
    found = JIEADM(dictionary, backend=backend, **options)(x)
    expected = dense_jie_adm(x.numpy(), dictionary.sizes[2:], phi=dense(dictionary), **options)
    assert_close((found.profile.numpy(), found.gain_phase.numpy(), found.iterations.item()), expected)


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("name", ["base", "joint"])
def test_the_kernel_runs_the_shipped_models_on_damaged_data(name):
    x = simulate(4, 2, dtype=torch.complex64).cube
    x[:, :, 2] = x[..., 3] = 0
    models = (UnrolledJIEADM.pretrained(DICTIONARIES["learned line"], name, backend=one) for one in ("numba", "torch"))
    found, expected = (model(x).profile for model in models)
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("make", [partial(JIEADM, max_iter=3), partial(SBL, max_iter=2), UnrolledJIEADM.pretrained])
def test_gradients_reach_every_term(make):
    dictionary, x = flawed(3, Array.planar(2, 2), 5, 9).requires_grad_(), simulate(2, (), 3, 4).cube
    solver, generator = make(dictionary), seeded_generator(1)
    gradients = torch.autograd.grad(solver(x).power.sum(), [*dictionary.parameters()])
    for value, gradient in zip(dictionary.parameters(), gradients, strict=True):
        step, ends = 1e-6 * torch.randn(value.shape, generator=generator).double(), []
        for move in (step, -2 * step, step):
            value.data += move
            ends.append(solver(x).power.sum().item())
        assert (ends[0] - ends[1]) / 2 == pytest.approx((gradient * step).sum().item(), rel=1e-3)


@pytest.mark.parametrize("array", [Array.planar(4, 3), Array.circular(12), Array.linear([0, 1, 2, 4, 7, 8, 10, 11])])
def test_calibration_on_other_shapes(array):
    drawn = simulate_on(array, 10, 5, 10, seed=3, flight=Flight(3000, 100, 9000, 15))
    joint = partial(UnrolledJIEADM.pretrained, name="joint")
    for make, most in ((JIEADM, -30), (joint, -28), (partial(SBL, refine=2), -42)):
        found = make(Dictionary(10, array.elements, array=array))(drawn.cube)
        assert db(calibration_error(drawn.gain_phase, found.gain_phase, array).median()) < most


def test_the_baselines_find_a_point_or_say_that_they_cannot():
    dictionary = flawed(6, Array.planar(3, 2), 12, 30)
    profile = torch.zeros(1, 12, 30, dtype=torch.complex128)
    profile[0, 3, 14] = 100
    x = dictionary(profile)
    assert_close(BasisPursuit(dictionary)(x).profile, profile, atol=0.1, rtol=0)
    noise = torch.randn(x.shape, dtype=x.dtype, generator=seeded_generator(0))
    assert IAA(dictionary)(x + noise).power.argmax() == profile.abs().argmax()
    for make in (IAA, BasisPursuit):
        with pytest.raises(InputError, match="must fit the noise too"):
            make(Dictionary(6, 6, array=Array.planar(3, 2, elevation_deg=-10)))


def test_the_amf_steers_through_the_dictionary():
    dictionary = flawed(6, Array.planar(3, 2), 12, 30)
    solution = SBL(dictionary, calibrate=False, noise_power=1.0)(1e-3 * simulate(2, (), 6, 6).cube)
    weights = AMF.weights(solution, 0.2, azimuth_deg=20.0, elevation_deg=-35.0)[0, 0]
    pulses = dictionary.pulse_phase * torch.exp(0.4j * torch.pi * torch.arange(6))
    expected = torch.outer(pulses, dictionary.array.steering(20, -35))
    assert_close(weights, expected / expected.norm(), atol=1e-3, rtol=0)


@every_dictionary
def test_a_dictionary_is_saved_alone_and_with_weights(dictionary, tmp_path):
    dictionary.save(tmp_path / "dictionary.pt")
    UnrolledJIEADM(dictionary, 2).save(tmp_path / "weights.pt")
    x = simulate(1, (), *dictionary.sizes[:2]).cube
    for again in (
        Dictionary.load(tmp_path / "dictionary.pt"),
        UnrolledJIEADM.pretrained(None, tmp_path / "weights.pt").dictionary,
    ):
        assert torch.equal(again.adjoint(x), dictionary.adjoint(x)) and again.array == dictionary.array


def test_stored_versions_open():
    for name in ("dictionary_v1.pt", "weights_v3.pt"):
        dictionary = Dictionary.load(FIXTURES / name)
        assert dictionary.sizes == (3, 4, 6, 9) and dictionary.nominal == Array.planar(2, 2)
        assert dictionary.spatial_factor(torch.complex128, "cpu").sum().item() == pytest.approx(2.1885223 - 0.2333957j)
    with pytest.warns(DataWarning, match="holds a learned dictionary, which is not used"):
        assert UnrolledJIEADM.pretrained(Dictionary(5, 5), FIXTURES / "weights_v3.pt").layers == 2


def test_bad_files(tmp_path):
    record = torch.load(FIXTURES / "dictionary_v1.pt", weights_only=True)
    for content, message in [
        (record | {"version": 9}, "upgrade torchstap"),
        (record | {"sizes": [5, 4, 6, 9]}, "do not fit each other"),
        (torch.load(FIXTURES / "weights_v2.pt", weights_only=True), "saved without a dictionary"),
        ([1], "is not a torchstap-dictionary"),
    ]:
        torch.save(content, tmp_path / "bad.pt")
        with pytest.raises(InputError, match=message):
            Dictionary.load(tmp_path / "bad.pt")
