"""Rewrites a torch file's pickles in protocol 2, the only one that torch reads without trusting the file.

The result is as untrusted as the original. Nothing is built or looked up here.
"""

import io
import pickletools
import shutil
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any

# A file from before torch 1.6 has so many pickles, and then its tensors' bytes.
LEGACY_PICKLES = 5
TEXTS = ("SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8")
BYTES = ("SHORT_BINBYTES", "BINBYTES", "BINBYTES8", "BYTEARRAY8")
# Sets become lists and tuples.
REPLACED = {"PROTO": b"\x80\x02", "EMPTY_SET": b"]", "ADDITEMS": b"e", "FROZENSET": b"t"}


def is_newer(file: IO[bytes], zipped: bool) -> bool:
    if not zipped:
        file.seek(0)
        return file.read(2) > b"\x80\x02"
    with zipfile.ZipFile(file) as archive:
        return any(archive.open(name).read(2) > b"\x80\x02" for name in archive.namelist() if name.endswith("data.pkl"))


def rewrite(source: IO[bytes], target: IO[bytes], zipped: bool) -> None:
    source.seek(0)
    if not zipped:
        for _ in range(LEGACY_PICKLES):
            target.write(_lowered(source))
        shutil.copyfileobj(source, target)
        return
    with zipfile.ZipFile(source) as archive, zipfile.ZipFile(target, "w") as copy:
        # Torch's own writer aligns the members, and says so in these.
        for name in (
            name for name in archive.namelist() if not name.endswith((".format_version", ".storage_alignment"))
        ):
            with archive.open(name) as member, copy.open(name, "w", force_zip64=True) as written:
                shutil.copyfileobj(
                    io.BytesIO(_lowered(io.BytesIO(member.read()))) if name.endswith("data.pkl") else member, written
                )


def _lowered(file: IO[bytes]) -> bytes:
    """The next pickle. Protocol 4 names a class by two texts on the stack, so texts are held back until used."""
    parts: list[bytes] = []
    waiting: list[str] = []
    memo: dict[int, str | None] = {}
    size = 0
    codes: Iterator[Any] = pickletools.genops(file)
    for code, argument, start in codes:
        if code.name in TEXTS or (code.name.endswith("BINGET") and isinstance(memo.get(argument), str)):
            waiting.append(argument if code.name in TEXTS else str(memo[argument]))
            if (size := size + len(waiting[-1])) > 100 * file.tell():
                raise ValueError("its texts repeat without end")
            continue
        if code.name == "MEMOIZE" or code.name.endswith("BINPUT"):
            index = len(memo) if code.name == "MEMOIZE" else argument
            memo[index] = waiting[-1] if waiting else None
            parts.append(b"" if waiting else b"r" + struct.pack("<I", index))
            continue
        if code.name == "FRAME":
            continue
        if code.name == "STACK_GLOBAL":
            *waiting, module, name = waiting
            own = f"c{module}\n{name}\n".encode()
        elif code.name in BYTES:
            own = b"c_codecs\nencode\n" + _text(bytes(argument).decode("latin-1")) + _text("latin1") + b"\x86R"
        elif (own := REPLACED.get(code.name, b"")) == b"":
            end = file.tell()
            file.seek(start)
            own = file.read(end - start)
        parts += [*map(_text, waiting), own]
        waiting = []
    return b"".join(parts)


def _text(value: str) -> bytes:
    encoded = value.encode(errors="surrogatepass")
    return b"X" + struct.pack("<I", len(encoded)) + encoded
