"""The adjoint of the routines that work on the samples. The fields of a sample hold the pulls on those fields.

Each routine's last two arguments say how far from there the tape has the samples, after the iteration and before it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torchstap.solvers.jie_adm.cpu import workspace as at
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Memory, Value
from torchstap.solvers.jie_adm.cpu.snapshots import proposed_fit, samples_of
from torchstap.solvers.jie_adm.cpu.tape import ON_CORRELATION, ON_ENERGY
from torchstap.solvers.jie_adm.cpu.workspace import FIT, LAST_FIT, MULTIPLIER, PASSING, RESIDUAL, WEIGHT, X
from torchstap.solvers.jie_adm.variant import Variant


class _Sample(NamedTuple):
    """W samples of one element.

    Attributes:
        lane: The number of the first.
        pull: On each field.
        after: The fields as the iteration left them.
        before: And as it found them.
        origin: Φα where the step starts.
        on_miss: The pull on Φα + r − λ/β − Tx, from the calibration.
    """

    lane: Value
    pull: Memory
    after: Memory
    before: Memory
    origin: Complex
    on_miss: Complex


def _channel_pull(code: Code, which: int, element: Value) -> Complex:
    return code.array("pulls").complex_item(code.number("elements") * which + element)


def _samples(code: Code, variant: Variant, element: Value) -> Iterator[_Sample]:
    momentum = code.array("settings").item(at.MOMENTUM)
    on_correlation = _channel_pull(code, ON_CORRELATION, element)
    for lane, pull in samples_of(code, element):
        after, before = (pull + distance for distance in code.arguments[1:])
        origin = before[FIT] + (before[FIT] - before[LAST_FIT]) * momentum if variant.momentum else before[FIT]
        yield _Sample(lane, pull, after, before, origin, after[X] * on_correlation)


def add_to_settings(code: Code, pulls: dict[int, Value]) -> None:
    for setting, pull in pulls.items():
        place = code.array("by_setting") + setting * code.width
        place.write(place.read() + pull)


def weigh_fit_change(code: Code, variant: Variant) -> None:
    """Add to `by_sample` the parts of the pull on θ that come through Φα."""
    for element in code.range(code.number("elements")):
        for lane, pull, after, _, origin, on_miss in _samples(code, variant, element):
            parts = code.array("by_sample") + lane
            parts.write((pull[FIT] + on_miss).dot(proposed_fit(after) - origin, parts.read()))


def reverse_fit(code: Code, variant: Variant) -> None:
    """Split the pull on Φα between where the step starts, which stays here, and the proposal, which passes on."""
    for element in code.range(code.number("elements")):
        for lane, pull, after, _, origin, on_miss in _samples(code, variant, element):
            on_proposal = on_fit = pull[FIT] + on_miss
            if variant.capped:
                theta, on_seen = ((code.array(name) + lane).read() for name in ("seen", "by_sample"))
                on_proposal = on_fit * theta + (proposed_fit(after) - origin) * on_seen
            pull[PASSING] = on_proposal * after[WEIGHT].real
            pull[FIT] = on_fit - on_proposal


def reverse_residual(code: Code, variant: Variant) -> None:
    """Back through `update_residual` and the sums for t. What that adds to the pull on t goes to `correlation`."""
    settings = [code.array("settings").item(index) for index in at.SETTINGS]
    with code.sums(len(at.SETTINGS)) as on_settings:
        for element in code.range(code.number("elements")):
            correction = code.array("correction").complex_item(element)
            on_correlation, on_energy = (_channel_pull(code, which, element) for which in (ON_CORRELATION, ON_ENERGY))
            with code.sums(2) as sums:
                for sample in _samples(code, variant, element):
                    x, after = sample.after[X], sample.after
                    corrected = x * correction
                    aim = corrected + after[MULTIPLIER] * settings[at.INVERSE_BETA]
                    on_aim = _reverse_gap(sample, variant, aim - sample.origin, settings, on_settings)
                    on_corrected = on_aim - _reverse_multiplier(sample, variant, corrected, settings, on_settings)
                    through_sums = (after[FIT] + after[RESIDUAL] - aim) * on_correlation.conjugate()
                    sample.pull[X] += on_corrected * correction.conjugate() + through_sums + x * on_energy.real
                    total = Complex(*sums) + on_corrected * x.conjugate()
                    sums[:] = total.real, total.imag
            code.array("correlation")[element] = Complex(*(part.total() for part in sums))
    add_to_settings(code, dict(enumerate(on_settings)))


def _reverse_gap(sample: _Sample, variant: Variant, gap: Complex, settings: list[Value], sums: list[Value]) -> Complex:
    """From the pulls on r and on the descent direction to those on Φα and λ. Returns the pull on Tx + λ/β."""
    _, pull, after, before, _, on_miss = sample
    on_residual = pull[RESIDUAL] + on_miss
    sums[at.SLACK] = on_residual.dot(gap, sums[at.SLACK])
    sums[at.LENGTH] = pull[PASSING].dot(gap, sums[at.LENGTH])
    on_gap = on_residual * settings[at.SLACK] + pull[PASSING] * settings[at.LENGTH]
    on_aim, on_fit = on_gap - on_miss, pull[FIT] - on_gap
    sums[at.INVERSE_BETA] = on_aim.dot(after[MULTIPLIER], sums[at.INVERSE_BETA])
    pull[MULTIPLIER] += on_aim * settings[at.INVERSE_BETA]
    if variant.momentum:
        sums[at.MOMENTUM] = on_fit.dot(before[FIT] - before[LAST_FIT], sums[at.MOMENTUM])
        carried = on_fit * settings[at.MOMENTUM]
        on_fit, pull[LAST_FIT] = on_fit + carried + pull[LAST_FIT], -carried
    pull[FIT] = on_fit
    return on_aim


def _reverse_multiplier(
    sample: _Sample, variant: Variant, corrected: Complex, settings: list[Value], sums: list[Value]
) -> Complex:
    """Back through the last iteration's step of λ. Returns the pull on Φα + r − Tx."""
    pull, before = sample.pull, sample.before
    violation = before[FIT] + before[RESIDUAL] - corrected
    on_multiplier = pull[MULTIPLIER]
    if variant.capped:
        sums[at.KEPT] = on_multiplier.dot(before[MULTIPLIER] - violation * settings[at.DUAL_STEP], sums[at.KEPT])
        pull[MULTIPLIER] = on_multiplier = on_multiplier * settings[at.KEPT]
    sums[at.DUAL_STEP] -= on_multiplier.dot(violation)
    pull[RESIDUAL] = on_violation = -on_multiplier * settings[at.DUAL_STEP]
    pull[FIT] += on_violation
    return on_violation
