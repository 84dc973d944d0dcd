"""Text as editors on any system save it."""

from pathlib import Path

import webencodings

from torchstap.support.checks import InputError
from torchstap.support.limits import check_at_most

# A steering table of every degree on 64 elements takes about half of this.
LARGEST_TEXT = 250_000_000


def read_text(path: Path) -> str:
    """UTF-8 or UTF-16, with plain newlines. Bytes of any other encoding are accepted only in `#` comments."""
    check_at_most(f"the size of {path} in bytes", path.stat().st_size, LARGEST_TEXT, "is it really text?")
    text, _ = webencodings.decode(path.read_bytes(), "utf-8")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line.partition("#")[0] or "\0" in line:
            raise InputError(f"line {number} of {path} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)
