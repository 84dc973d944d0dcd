"""What holds for every solver."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import db, simulate
from tests.helpers.dense import dense_dictionary, flawed_dictionary
from torchstap import (
    ADM,
    IAA,
    JIEADM,
    SBL,
    BasisPursuit,
    Clutter,
    DataWarning,
    Dictionary,
    InputError,
    UnrolledJIEADM,
    UnrolledSBL,
)
from torchstap.model import calibration_error
from torchstap.support.execution import full_precision

SMALL = Dictionary(4, 4, 9, 8)
SOLVERS = {
    "jie_adm": partial(JIEADM, max_iter=30),
    "jie_adm_torch": partial(JIEADM, max_iter=8, backend="torch"),
    "adm": partial(ADM, max_iter=30),
    "joint": partial(UnrolledJIEADM.pretrained, name="joint"),
    "iaa": partial(IAA, max_iter=3),
    "basis_pursuit": partial(BasisPursuit, max_iter=3),
    "sbl": partial(SBL, max_iter=2, estimate_noise=True),
    "unrolled_sbl": UnrolledSBL.pretrained,
}
every_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")


@every_solver
@given(seed=st.integers(0, 99), exponent=st.integers(-9, 9), order=st.permutations(range(3)))
def test_scale_permutation_and_batch(make, seed, exponent, order):
    x, scale = simulate(3, 2, 4, 4, seed).cube, 10.0**exponent
    together = make(SMALL, noise_power=1.0)(x)
    alone = make(SMALL, noise_power=scale**2)(scale * x[1, order])
    assert_close(alone.profile / scale, together.profile[1, order], atol=1e-5, rtol=1e-5)
    assert_close(alone.gain_phase, together.gain_phase[1], atol=1e-6, rtol=0)


@every_solver
@given(
    seed=st.integers(0, 99), exponent=st.integers(-30, 10), kept=st.sampled_from([0.05, 0.3, 1]), constant=st.booleans()
)
def test_finite_input_gives_finite_output(make, seed, exponent, kept, constant):
    generator = torch.Generator().manual_seed(seed)
    x = torch.ones(2, 4, 4) + 0j if constant else torch.randn(2, 4, 4, dtype=torch.complex64, generator=generator)
    solution = make(SMALL)(x * 10.0**exponent * (torch.rand(2, 4, 4, generator=generator) < kept))
    assert solution.profile.isfinite().all() and solution.gain_phase.isfinite().all()


@every_solver
def test_zero_data_give_a_zero_profile(make, device):
    solution = make(SMALL).to(device)(torch.zeros(2, 4, 4, dtype=torch.complex64, device=device))
    assert not solution.profile.any() and not solution.dead_channels.any()
    assert_close(solution.gain_phase, torch.ones_like(solution.gain_phase))


@pytest.mark.parametrize("name", SOLVERS)
def test_covariance(name, device):
    solution = SOLVERS[name](SMALL, noise_power=2.0).to(device)(simulate(3, (), 4, 4).cube.to(device))
    grid, power = solution.fine if name in ("sbl", "unrolled_sbl") else (SMALL, solution.power)
    phi = flawed_dictionary(grid, solution.flaws) if name == "unrolled_sbl" else dense_dictionary(*grid.sizes)
    phi = solution.gain_phase.tile(4)[:, None] * torch.as_tensor(phi).to(device)
    noise = solution.noise_power * torch.eye(16, device=device, dtype=torch.float64)
    assert_close(solution.covariance(), (phi * power.flatten()) @ phi.mH + noise)


@every_solver
def test_a_dead_channels_samples_do_not_matter(make):
    x = simulate(3, (), 4, 4).cube
    known = torch.tensor([1, 0, 1, 1], dtype=x.dtype)
    first, second = make(SMALL)(x, known), make(SMALL)(x * known)
    assert second.dead_channels.tolist() == [False, True, False, False] and second.gain_phase[1] == 0
    assert_close(first.profile, second.profile)


@pytest.mark.parametrize(
    "solver", [JIEADM, partial(JIEADM, backend="torch", max_iter=150), SBL, UnrolledSBL.pretrained]
)
@pytest.mark.parametrize(("gain", "cnr_db"), [(0, 30), (0.1, 30), (0, 8)])
def test_the_other_channels_are_still_calibrated(solver, gain, cnr_db):
    drawn = simulate(10, (), 10, 10, dtype=torch.complex64, clutter=Clutter(cnr_db))
    x = drawn.cube.clone()
    x[..., 3] -= (1 - gain) * drawn.gain_phase[3] * drawn.signal[..., 3]
    with pytest.warns(DataWarning, match=r"channels \[3\]"):
        solution = solver(Dictionary(10, 10))(x)
    assert db(calibration_error(drawn.gain_phase, solution.gain_phase)) < (-27 if cnr_db == 30 else -18)
    fit = solution.gain_phase * solution.dictionary(solution.profile) if solution.flaws is None else solution.echoes()
    assert (fit - x)[..., ~solution.dead_channels].abs().square().mean() < 2
    assert (solution.echoes() - x)[..., ~solution.dead_channels].abs().square().mean() < 2


@pytest.mark.parametrize("cnr_db", [-20, 3, 8, 30])
def test_sound_channels_are_not_called_dead(cnr_db):
    x = simulate(1, 300, 10, 10, clutter=Clutter(cnr_db), gain_error=0.2).cube
    assert JIEADM(Dictionary(10, 10, 10, 10), max_iter=1)(x).dead_channels.any(1).sum() <= 1


def test_a_known_calibration_is_the_start():
    drawn = simulate(10, (), 10, 10, phase_error=1.0)
    solution = JIEADM(Dictionary(10, 10), max_iter=50)(drawn.cube, drawn.gain_phase)
    assert (solution.gain_phase / drawn.gain_phase).angle().abs().max() < 0.05


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(2, 4, 4), "must be complex64 or complex128"),
        (torch.ones(4, 4) * 1j, r"expected \(..., snapshot, pulse, element\)"),
        (torch.ones(2, 4, 5) * 1j, r"has shape \(2, 4, 5\)"),
        (torch.ones(0, 4, 4) * 1j, "1 or more"),
        (torch.ones(2, 4, 4).numpy() * 1j, "use torch.as_tensor"),
        (torch.full((2, 4, 4), complex(0, torch.nan)), r"32 NaN or infinite samples, the first at index \(0, 0, 0\)"),
        (torch.full((2, 4, 4), complex(torch.inf, 0)), "NaN or infinite"),
        (torch.full((2, 4, 4), 1e30j), "give noise_power"),
    ],
)
def test_bad_input(x, message):
    with pytest.raises(InputError, match=message):
        JIEADM(SMALL, noise_power=1.0 if message == "give noise_power" else None)(x)


def test_conjugated_and_strided_views_are_read_as_their_values():
    x = simulate(6, (), 4, 4).cube.conj()[::2].mT
    assert_close(JIEADM(SMALL)(x).profile, JIEADM(SMALL)(x.resolve_conj().contiguous()).profile)


@every_solver
def test_a_masked_pulse_is_as_if_the_cpi_had_ended_before_it(make):
    x, mask = simulate(3, (), 5, 4).cube, torch.arange(5) < 4
    solver = make(Dictionary(5, 4, 9, 8))
    masked, zeroed = solver(x, None, mask), solver(x * mask[:, None])
    assert_close(masked.profile, zeroed.profile)
    if isinstance(solver, JIEADM | BasisPursuit):  # The others scale their start by the number of samples.
        assert_close(masked.profile, make(SMALL)(x[:, :4]).profile, atol=1e-6, rtol=0)
    spoilt = x + 1e3 * ~mask[:, None]
    assert_close(solver(spoilt, None, mask).profile, masked.profile)


@pytest.mark.parametrize("solver", [JIEADM, SBL, UnrolledSBL.pretrained])
def test_a_lost_pulse_is_named_and_does_not_spoil_the_calibration(solver):
    drawn = simulate(10, (), 10, 10)
    drawn.cube[:, 4] = 0
    with pytest.warns(DataWarning, match=r"pulses \[4\]"):
        assert db(calibration_error(drawn.gain_phase, solver(Dictionary(10, 10))(drawn.cube).gain_phase)) < -29


def test_one_cells_leakage_kills_no_channel():
    x = simulate(12, (), 10, 10).cube
    x[2, :, :4] += 1e4
    assert not JIEADM(Dictionary(10, 10), max_iter=1)(x).dead_channels.any()


@every_solver
def test_vmap_equals_a_batch(make):
    x, solver = simulate(2, 3, 4, 4).cube, make(SMALL)
    assert_close(torch.func.vmap(lambda one: solver(one).profile)(x), solver(x).profile, atol=1e-6, rtol=1e-6)


@every_solver
def test_lowered_precision_changes_nothing(make):
    x, solver = simulate(8, 4, 4, 4, dtype=torch.complex64).cube, make(Dictionary(4, 4, 40, 40))
    expected = solver(x).profile
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert_close(solver(x).profile, expected, atol=0, rtol=0)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_first_of_two_solves_to_end_leaves_the_other_its_precision():
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    torch.set_float32_matmul_precision("medium")
    try:
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
