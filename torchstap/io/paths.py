"""The files of a recording, in the order of their CPIs."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from torchstap.support.checks import InputError

# What people keep beside their CPIs.
NOTES = (
    *(".csv", ".tsv", ".txt", ".md", ".json", ".yaml", ".yml", ".toml", ".xml", ".ini", ".log", ".db"),
    *(".xlsx", ".docx", ".pdf", ".png", ".jpg", ".py", ".ipynb", ".m", ".sh"),
)
NUMBER = re.compile(r"(\d+)")


def list_files(named: Iterable[str | Path]) -> list[Path]:
    """The files behind some files, folders or globs. Those keep their order, unless they form one numbered series."""
    files = [file for one in named for file in _behind(Path(one).expanduser())]
    if twice := [file for file, count in Counter(file.resolve() for file in files).items() if count > 1]:
        raise InputError(f"the recording names {twice[0]} twice")
    return sorted(files, key=_natural) if len(set(map(_pattern, files))) == 1 else files


def _behind(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    # The part that exists is no pattern, whatever brackets it holds.
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    pattern = str(path.relative_to(root))
    if root != path and not re.search(r"[*?[]", pattern):
        raise InputError(f"there is no file {path}")
    found = path.iterdir() if root == path else root.glob(pattern)
    files = sorted((file for file in found if file.is_file() and not file.name.startswith(".")), key=_natural)
    cubes = [file for file in files if not _is_note(file)]
    if root != path and not files:
        raise InputError(f"no file matches {path}")
    if root != path:
        return cubes or files
    if not cubes:
        raise InputError(f"the folder {path} holds no CPI; for files in folders within it, give a glob like {path}/*/*")
    if len(kinds := {NUMBER.sub("", file.suffix.lower()): file.suffix for file in cubes}) > 1:
        first, second, *_ = kinds.values()
        raise InputError(f"the folder {path} holds '{first}' and '{second}' files; give a glob like {path}/*{first}")
    return cubes


def _is_note(file: Path) -> bool:
    return file.suffix.lower() in NOTES or file.name.upper() in ("README", "LICENSE")


def _natural(path: Path) -> tuple[list[int | str], Path]:
    """A key by which cpi_2 comes before cpi_10."""
    return [int(part) if place % 2 else part.casefold() for place, part in enumerate(NUMBER.split(str(path)))], path


def _pattern(path: Path) -> str:
    return NUMBER.sub("#", str(path)).casefold()


def check_in_step(files: Sequence[Path], counts: Sequence[int], period: int) -> None:
    """Refuse `files`, of `counts` CPIs, whose names show that a list of `period` PRFs would fall out of step."""
    pattern, alike = Counter(map(_pattern, files)).most_common(1)[0]
    if alike < len(files):
        if alike > max(2, len(files) / 2):
            odd = next(file for file in files if _pattern(file) != pattern)
            raise InputError(
                f"{odd} is not named like the other files, and may put the list of PRFs out of step; "
                "give a glob that leaves it out, or a PRF for each CPI"
            )
        return
    columns = zip(*(map(int, NUMBER.findall(str(file))) for file in files), strict=True)
    counters = [column for column in columns if len(set(column)) > 1]
    steps = [later - earlier for earlier, later in pairwise(counters[0])] if len(counters) == 1 else []
    if 2 * steps.count(1) < len(steps):  # The names count no files, as those with a time of day do not.
        return
    for place, step in enumerate(steps):
        if (step - 1) * counts[place] % period:
            raise InputError(
                f"a file seems to be missing between {files[place]} and {files[place + 1]}, which would put the list "
                "of PRFs out of step; put an empty file in its place, or give a PRF for each CPI"
            )
