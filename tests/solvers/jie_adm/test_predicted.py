"""A network that chooses β and τ for each problem and layer."""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import simulate
from torchstap import Dictionary, InputError, UnrolledJIEADM
from torchstap.solvers import conditions, jie_adm

LINE = Dictionary(6, 5)


class Predicted(UnrolledJIEADM):
    def __init__(self, dictionary, layers=4, **options):
        super().__init__(dictionary, layers, **options)
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.network = torch.nn.Linear(7, 2 * layers, dtype=torch.float64)

    def predict(self, x):
        beta, tau = self.network(conditions(x)).chunk(2, 1)
        return {"beta": beta, "tau": tau}


def test_the_layers_take_what_the_network_gives_and_run_on_the_kernel():
    x, model = simulate(batch=3).cube, Predicted(LINE, noise_power=1.0, capped=False)
    offsets, state = model.predict(x), jie_adm.start(LINE, x)
    for beta, tau in zip(offsets["beta"].T, offsets["tau"].T, strict=True):
        state = jie_adm.step(LINE, x, state, beta=0.1 * beta.exp(), tau=0.99 * tau.exp())
    found = model(x)
    assert model.backend_for(x) == "numba"
    assert_close((found.profile, found.gain_phase), state[:2])
    assert_close(
        *(torch.autograd.grad(one.gain_phase.imag.square().sum(), model.network.weight) for one in (found, state))
    )


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"adaptive": True, "tied": True}])
def test_it_adds_to_the_learned_offsets_and_is_saved(options, tmp_path):
    x, model, plain = simulate(batch=3).cube, Predicted(LINE, **options), UnrolledJIEADM(LINE, 4, **options)
    for name, weight in model.offsets.items():
        weight.data = plain.offsets[name].data = torch.linspace(-0.3, 0.2, weight.numel()).view_as(weight)
    expected = plain.layer_parameters(x=x)["beta"] * model.predict(x)["beta"].exp()
    assert_close(model.layer_parameters(x=x)["beta"], expected)
    model.network.bias.data += 0.1
    model.save(tmp_path / "weights.pt")
    assert_close(Predicted.pretrained(LINE, tmp_path / "weights.pt")(x).profile, model(x).profile)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"rho": torch.zeros(3, 4)}, "add it to learn"), ({"beta": torch.zeros(4, 3)}, "each problem and layer")],
)
def test_a_wrong_prediction_is_named(given, message):
    model = Predicted(LINE)
    model.predict = lambda x: given
    with pytest.raises(InputError, match=message):
        model(simulate(batch=3).cube)
