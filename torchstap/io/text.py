"""Text as editors on any system save it."""

import codecs
from pathlib import Path

from torchstap.support.checks import InputError
from torchstap.support.limits import check_at_most

# A steering table of every degree on 64 elements takes about half of this.
LARGEST_TEXT = 250_000_000
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, or else as UTF-8, with plain newlines.

    A legacy code page cannot be told from the bytes, so it is accepted only in `#` comments.
    """
    check_at_most(f"the size of {path} in bytes", path.stat().st_size, LARGEST_TEXT, "is it really text?")
    content = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), "utf-8-sig")
    lines = content.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line.partition("#")[0] or "\0" in line:
            raise InputError(f"line {number} of {path} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)
