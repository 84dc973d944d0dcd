"""The routines that work on the samples: r, λ, Φα and the sums for t."""

from collections.abc import Iterator

from torchstap.solvers.jie_adm.cpu import workspace as at
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Memory, Value
from torchstap.solvers.jie_adm.cpu.workspace import FIT, LAST_FIT, MULTIPLIER, PASSING, RESIDUAL, WEIGHT, X
from torchstap.solvers.jie_adm.variant import Variant


def samples_of(code: Code, element: Value) -> Iterator[tuple[Value, Memory]]:
    """Loop over one element's vectors of samples: the number of the first lane, and the fields."""
    samples, elements = code.array("samples"), code.number("elements")
    for vector in code.range(code.number("blocks") * code.number("vectors")):
        yield vector * code.width, samples.from_row((vector * elements + element) * len(at.SAMPLE_FIELDS))


def proposed_fit(sample: Memory) -> Complex:
    return sample[PASSING] * sample[WEIGHT].real


def update_residual(code: Code, variant: Variant) -> None:
    """Finish the last iteration's λ, update r, and pass on the descent direction −τ (Φα + r − Tx − λ/β)."""
    settings = [code.array("settings").item(index) for index in at.SETTINGS]
    for element in code.range(code.number("elements")):
        correction = code.array("correction").complex_item(element)
        for _, sample in samples_of(code, element):
            corrected, fit = sample[X] * correction, sample[FIT]
            multiplier = sample[MULTIPLIER] - (fit + sample[RESIDUAL] - corrected) * settings[at.DUAL_STEP]
            sample[MULTIPLIER] = multiplier = multiplier * settings[at.KEPT] if variant.capped else multiplier
            if variant.momentum:
                last, sample[LAST_FIT] = sample[LAST_FIT], fit
                sample[FIT] = fit = fit + (fit - last) * settings[at.MOMENTUM]
            gap = corrected + multiplier * settings[at.INVERSE_BETA] - fit
            sample[RESIDUAL], sample[PASSING] = gap * settings[at.SLACK], gap * settings[at.LENGTH]


def measure_fit_change(code: Code) -> None:
    """Add the parts of ‖ΦΔα‖² to `seen`."""
    seen = code.array("seen")
    for element in code.range(code.number("elements")):
        for lane, sample in samples_of(code, element):
            (seen + lane).write((proposed_fit(sample) - sample[FIT]).power((seen + lane).read()))


def update_fit(code: Code, capped: bool, calibrate: bool) -> None:
    """Take the new Φα, or the share θ of its step, and then form b − t a = Σ x* (Φα + r − λ/β − Tx)."""
    inverse_beta = code.array("settings").item(at.INVERSE_BETA)
    theta = code.array("seen")
    for element in code.range(code.number("elements")):
        correction = code.array("correction").complex_item(element)
        with code.sums(2) as sums:
            for lane, sample in samples_of(code, element):
                fit = proposed_fit(sample)
                sample[FIT] = fit = sample[FIT] + (fit - sample[FIT]) * (theta + lane).read() if capped else fit
                if calibrate:
                    x = sample[X]
                    miss = fit + sample[RESIDUAL] - sample[MULTIPLIER] * inverse_beta - x * correction
                    total = Complex(*sums) + miss * x.conjugate()
                    sums[:] = total.real, total.imag
        if calibrate:
            code.array("correlation")[element] = Complex(*(part.total() for part in sums))
