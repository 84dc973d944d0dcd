"""Many CPIs as one input, of which one at a time is in memory."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchstap.io import stated
from torchstap.io.axes import lowered
from torchstap.io.cube import Cube
from torchstap.io.paths import check_in_step, list_files
from torchstap.io.reader import CubeFile
from torchstap.io.targets import KnownTarget, known_target, read_targets
from torchstap.model import Array, Radar
from torchstap.support.checks import DataWarning, InputError, as_tensor, check_count, check_positive
from torchstap.support.failures import CPI_FAULTS
from torchstap.support.folders import digest_of, files_digest, telling_sums


class Recording:
    """The CPIs of a flight or of a data set. Each is read when it is asked for.

    Iterating gives each `Cube` in turn, and `recording[i]` the one at that place. A CPI's **number** is its place in
    the whole recording, from 0, whichever `cpis` are selected.

    Args:
        path: A file, a folder, a glob, or a list of those or of cubes. Files come in natural order, which has
            cpi_2 before cpi_10. A list keeps its own order, unless its names differ only in their numbers.
        axes: As for `read_cubes`. With "cpi" among them, each file may hold several.
        variable: Likewise.
        cpis: The numbers of the first and the last CPI to take, or one number. None takes all.
        radar: A `Radar`, or some of its arguments by name. There, `prf` may also be a list that repeats from CPI 0 on,
            or the name of a variable in each file.
        array: If it is no uniform line.
        noise_power: Per element and pulse, after compression.
        replica: Of the pulse, if the samples are yet to be compressed.
        targets: The known ones: the path of a table for `read_targets`, or (cpi, range_cell, doppler, spatial) rows.
        reader: For a format of your own, a function from a file's path to its one `Cube`.
        **options: The others of `read_cubes`.

    Attributes:
        numbers: Those of the selected CPIs.
        total: The CPIs of the whole recording.
    """

    def __init__(
        self,
        path: str | Path | Iterable[str | Path | Cube],
        axes: Sequence[str] | None = None,
        variable: str | Sequence[str] | None = None,
        *,
        cpis: int | Sequence[int] | None = None,
        radar: Radar | Mapping[str, Any] | None = None,
        array: Array | None = None,
        noise_power: float | None = None,
        replica: Tensor | None = None,
        targets: str | Path | Iterable[Sequence[float]] | None = None,
        reader: Callable[[Path], Cube] | None = None,
        **options: Any,
    ) -> None:
        self._options: dict[str, Any] = {"axes": axes, "variable": variable, **options}
        self._reader = reader
        self._opened: CubeFile | None = None
        sources = _sources(path)
        stacked = reader is None and "cpi" in lowered(axes or ()) and not isinstance(sources[0], Cube)
        counts = self._counts(sources) if stacked else [1] * len(sources)
        self._places = [
            (source, index) for source, count in zip(sources, counts, strict=True) for index in range(count)
        ]
        self.total = len(self._places)
        self.numbers = _selected(cpis, self.total)

        given = vars(radar) if isinstance(radar, Radar) else radar or {}
        self._radar = {key: value for key, value in given.items() if value is not None}
        self._array = array or self._radar.pop("array", None)
        self._noise_power = None if noise_power is None else check_positive("data.noise_power", noise_power)
        self._replica = as_tensor(replica)
        self._prf = _checked_prf(self._radar.pop("prf", None))
        if isinstance(self._prf, list) and 1 < len(self._prf) < self.total and not isinstance(sources[0], Cube):
            reached = sources.index(self._places[self.numbers[-1]][0]) + 1
            check_in_step(sources[:reached], counts, len(self._prf))
        self._targets = _by_cpi(targets, self.total)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: int) -> Cube:
        return self.read(self.numbers[place])

    def __iter__(self) -> Iterator[Cube]:
        return map(self.read, self.numbers)

    def __repr__(self) -> str:
        return f"Recording(CPIs {self.numbers[0]} to {self.numbers[-1]} of {self.total}, from {self.file(0)})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy, as in a loader's worker, opens the files for itself."""
        return vars(self) | {"_opened": None}

    def file(self, number: int) -> Path | None:
        """Where the CPI with this `number` lies, if in a file."""
        source = self._places[number][0]
        return None if isinstance(source, Cube) else source

    def name(self, number: int) -> str:
        """The CPI with this `number`, for a message."""
        return f"CPI {number} ({self.file(number)})" if self.file(number) else f"CPI {number}"

    def targets(self, number: int) -> list[KnownTarget]:
        """Those that the CPI with this `number` is known to hold."""
        return self._targets.get(number, [])

    def read(self, number: int) -> Cube:
        """The CPI with this `number`, compressed, and with all that was stated of it."""
        source, index = self._places[number]
        if isinstance(source, Cube):
            cube = source
        else:
            cube = self._file(source).read(index) if self._reader is None else self._reader(source)
        if self._replica is not None:
            cube = stated.compressed(cube, self._replica)
        if self._noise_power is not None:
            cube = replace(cube, noise_power=self._noise_power)
        for target in self.targets(number):
            if target.range_cell >= len(cube.samples):
                raise InputError(
                    f"a known target lies in range cell {target.range_cell}, and {self.name(number)} has "
                    f"{len(cube.samples)}, counted from 0"
                )
        prf = self.prf(number)
        # Over several CPIs, the PRFs alone are of use: they put all Dopplers on one scale.
        is_alone = self.total > 1 and not self._radar and cube.radar is None
        radar = self._radar if prf is None or is_alone else self._radar | {"prf": prf}
        return stated.with_radar(cube, radar, self._array or cube.array)

    def record(self) -> dict[str, Any]:
        """Plain values that tell this recording from another, wherever its files lie."""
        sources = [self._places[number][0] for number in self.numbers]
        if isinstance(sources[0], Cube):
            content = digest_of([f"{value:.4g}" for cube in sources for value in telling_sums(cube.samples)])
        else:
            content = files_digest(list(dict.fromkeys(sources)))
        return {
            "content": content,
            "cpis": [self.numbers[0], self.numbers[-1]],
            "targets": digest_of([self.targets(number) for number in self.numbers]),
            "noise_power": self._noise_power,
            "replica": None if self._replica is None else [f"{value:.4g}" for value in telling_sums(self._replica)],
            "radar": self._radar | {"prf": self._prf},
            "array": self._array and self._array.record(),
            **{key: value for key, value in self._options.items() if value and key != "max_gb"},
        }

    def first(self) -> Cube:
        """The first CPI that can be read."""
        failures = []
        for number in self.numbers:
            try:
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    return self.read(number)
            except CPI_FAULTS as error:
                failures.append(error)
        raise failures[0]

    def prf(self, number: int) -> float | None:
        """The PRF that `radar` states of the CPI with this `number`."""
        if self._prf is None:
            return None
        if isinstance(self._prf, list):
            return self._prf[number % len(self._prf)]
        source, index = self._places[number]
        if isinstance(source, Cube) or self._reader is not None:
            raise InputError(f"radar.prf names the variable '{self._prf}', and these data have none; give it in hertz")
        return check_positive(f"'{self._prf}' in {source}", self._file(source).number(str(self._prf), index))

    def _file(self, path: Path) -> CubeFile:
        if self._opened is None or self._opened.path != path or len(self._opened) == 1:
            self._opened = None  # Its memory is free before the next takes any.
            self._opened = CubeFile(path, **self._options)
        return self._opened

    def _counts(self, files: list[Path]) -> list[int]:
        """The CPIs of each file. One that cannot be opened keeps its numbers, if it is clear how many those are."""
        counts, failures = {}, {}
        for file in files:
            try:
                counts[file] = len(self._file(file))
            except InputError as error:
                failures[file] = error
        usual = {count for file, count in counts.items() if file != files[-1]} or set(counts.values())
        for file, failure in failures.items():
            if not counts:
                raise failure
            if len(usual) > 1 and file != files[-1]:
                raise InputError(f"{failure}. So the CPIs after it cannot be numbered; mend it, or leave it out")
        return [counts.get(file, min(usual)) for file in files]


def _sources(path: Any) -> list[Any]:
    """Files, or else cubes."""
    named: list[Any] = [path] if isinstance(path, str | Path | Cube) or not isinstance(path, Iterable) else list(path)
    if named and all(isinstance(one, Cube) for one in named):
        return named
    if not named or not all(isinstance(one, str | Path) for one in named):
        raise InputError(f"a recording is a file, a folder, a glob, or a list of those or of Cubes; got {path!r:.80}")
    return list_files(named)


def _selected(cpis: Any, total: int) -> range:
    """A span may reach past the end, as the last of some equal ones does."""
    if cpis is None:
        return range(total)
    span = list(cpis) if isinstance(cpis, list | tuple) else [cpis]
    if len(span) not in (1, 2):
        raise InputError(f"data.cpis must be [first, last] or one number, got {cpis!r}")
    first = check_count("the first of data.cpis", span[0], 0)
    last = check_count("the last of data.cpis", span[-1], first)
    if first >= total:
        raise InputError(f"data.cpis begins at {first}, and the recording has {total}, counted from 0")
    return range(first, min(last + 1, total))


def _checked_prf(prf: Any) -> list[float] | str | None:
    if prf is None or isinstance(prf, str):
        return prf
    values = prf.tolist() if isinstance(prf, Tensor | np.ndarray) else prf
    values = values if isinstance(values, list | tuple) and values else [values]
    return [check_positive("prf", value) for value in values]


def _by_cpi(targets: Any, total: int) -> dict[int, list[KnownTarget]]:
    if isinstance(targets, str | Path):
        rows = read_targets(targets, total)
    else:
        try:
            rows = [known_target(*row, where="a known target") for row in (() if targets is None else targets)]
        except TypeError:
            raise InputError(
                "targets must be a table's path, or rows of cpi, range_cell, doppler and spatial"
            ) from None
    by_cpi = defaultdict(list)
    for row in rows:
        if row.cpi >= total:
            raise InputError(f"a known target lies in CPI {row.cpi}, and the recording has {total}, counted from 0")
        by_cpi[row.cpi].append(row)
    return dict(by_cpi)
