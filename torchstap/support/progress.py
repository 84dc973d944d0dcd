"""Progress bars, for a terminal only."""

import sys
from typing import Any

from tqdm import tqdm


def on_terminal() -> bool:
    """Whether someone is watching. In a log, a bar is a page of noise."""
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


def progress_bar(wanted: bool, *arguments: Any, **options: Any) -> tqdm:
    return tqdm(*arguments, disable=not (wanted and on_terminal()), leave=False, **options)
