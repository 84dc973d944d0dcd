"""Going through many CPIs, of which a few may be bad."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch

from torchstap.support.checks import DataWarning, InputError

# What one CPI can cause, and the next may not.
CPI_FAULTS = (InputError, torch.linalg.LinAlgError)
# Warnings are of one kind if so many of their first words are the same.
TELLING_WORDS = 6

Result = TypeVar("Result")


def each_sound(
    numbers: Iterable[int],
    work: Callable[[int], Result],
    name: Callable[[int], str],
    failures: dict[int, str] | None = None,
    *,
    proven: bool = False,
) -> Iterator[tuple[int, Result]]:
    """Each number with its `work`. A CPI that fails draws a warning, and is passed over.

    If all fail, the cause is rather a setting, and the first error is raised in place of the warnings. Any other
    warning of the `work` gets the `name` of its CPI, and is given only for the first CPI with that kind.

    Args:
        numbers: Of the CPIs.
        work: On the CPI with a number.
        name: Of the same, for a message.
        failures: It gets the cause of each, by number.
        proven: Whether the settings are known to suit some other CPI.
    """
    held_back: list[tuple[int, Exception]] = []
    said: set[str] = set()
    for number in numbers:
        results = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                results.append((number, work(number)))
            except CPI_FAULTS as error:
                held_back.append((number, error.with_traceback(None)))  # A traceback would keep the samples.
        proven = proven or bool(results)
        while proven and held_back:
            failed, cause = held_back.pop(0)
            if failures is not None:
                failures[failed] = str(cause)
            warnings.warn(f"{name(failed)} is passed over: {cause}", DataWarning, stacklevel=2)
        for warning in caught:
            if (kind := " ".join(re.findall(r"[a-z]+", str(warning.message))[:TELLING_WORDS])) not in said:
                said.add(kind)
                warnings.warn(f"{name(number)}: {warning.message}", warning.category, stacklevel=2)
        yield from results
    if held_back:
        raise held_back[0][1]
