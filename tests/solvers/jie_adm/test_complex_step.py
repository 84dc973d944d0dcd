from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import flawed, simulate, simulate_on
from tests.helpers.dense import dense_jie_adm
from torchstap import JIEADM, Array, Dictionary, InputError, UnrolledJIEADM
from torchstap.solvers import jie_adm

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
LINE = Dictionary(6, 5)


def iterated(dictionary, x, count, **options):
    state = jie_adm.start(dictionary, x)
    for _ in range(count):
        state = jie_adm.step(dictionary, x, state, **options)
    return state


def assert_equals_solver(dictionary, x, **options):
    state = iterated(dictionary, x, 25, **options)
    solution = JIEADM(dictionary, max_iter=25, tol=0, noise_power=1.0, **options)(x)
    assert solution.profile.any()
    assert_close((state.profile, state.gain_phase), (solution.profile, solution.gain_phase), atol=1e-8, rtol=1e-8)


def test_the_steps_are_those_of_the_dense_transcription():
    x = simulate().cube
    state = iterated(LINE, x, 30, beta=0.2, rho=0.05, tau=0.8)
    profile, gain_phase, _ = dense_jie_adm(x.numpy(), (30, 25), 0.2, 0.05, 0.8, tol=0, max_iter=30)
    assert_close((state.profile.numpy(), state.gain_phase.numpy()), (profile, gain_phase))


def test_they_equal_the_solver_on_a_batch_with_a_dead_channel_and_a_lost_pulse(device):
    x = simulate(batch=(2, 2)).cube.to(device)
    x[0, 1, :, :, 3] *= 1e-3
    x[1, 0, :, 2] = 0
    assert_equals_solver(LINE, x)


@pytest.mark.parametrize("learned", [False, True])
def test_they_equal_it_on_any_array(learned):
    array = Array.planar(3, 2)
    dictionary = flawed(6, array) if learned else Dictionary(6, 6, array=array)
    assert_equals_solver(dictionary, simulate_on(array, dtype=torch.complex128).cube)


def test_they_equal_it_with_a_shrinkage():
    def garrote(profile, threshold):
        assert profile.ndim == 4 and threshold.shape == (len(profile), 1, 1, 1)
        return profile * (1 - threshold**2 / profile.abs().square().maximum(threshold**2))

    assert_equals_solver(LINE, simulate().cube, shrinkage=garrote)


def test_each_problem_may_have_its_own_parameters_and_they_get_gradients():
    x, beta = simulate(batch=3).cube, torch.tensor([0.05, 0.1, 0.4], dtype=torch.float64, requires_grad=True)
    together = iterated(LINE, x, 5, beta=beta)
    for number, value in enumerate(beta.tolist()):
        assert_close(together.profile[number], iterated(LINE, x[number], 5, beta=value).profile)
    assert torch.autograd.gradcheck(lambda value: iterated(LINE, x, 3, beta=value).gain_phase, [beta])


def test_bad_arguments_are_named():
    x = simulate(batch=3).cube
    state = jie_adm.start(LINE, x)
    for data, options, message in [
        (x, {"beta": torch.ones(2)}, "one for each problem"),
        (x, {"tau": -1}, "tau must be"),
        (x[:2], {}, "the shape of x"),
        (x.real, {}, "must be complex"),
    ]:
        with pytest.raises(InputError, match=message):
            jie_adm.step(LINE, data, state, **options)


@pytest.mark.parametrize("options", [{}, {"checkpointing": True}, {"history": True}, {"backend": "compiled"}])
def test_a_prior_is_told_its_layer(options):
    class ByLayer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.factors = torch.nn.Parameter(torch.linspace(2, 0.5, 7, dtype=torch.float64))

        def forward(self, profile, threshold, layer):
            threshold = self.factors[layer] * threshold
            return profile * (1 - threshold / profile.abs().maximum(threshold))

    x, prior = simulate().cube, ByLayer()
    model = UnrolledJIEADM(LINE, 7, noise_power=1.0, capped=False, shrinkage=prior, **options)
    state = jie_adm.start(LINE, x)
    for layer in range(7):
        state = jie_adm.step(LINE, x, state, shrinkage=partial(prior, layer=layer))
    found = model(x).profile
    assert_close(found, state.profile)
    assert_close(*(torch.autograd.grad(one.real.square().sum(), prior.factors) for one in (found, state.profile)))
