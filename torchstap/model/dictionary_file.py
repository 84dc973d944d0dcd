"""A dictionary's file, as functions."""

from pathlib import Path
from typing import Any

from torchstap.model.dictionary import Dictionary
from torchstap.model.dictionary_format import FORMAT, VERSION, with_format

__all__ = ["FORMAT", "VERSION", "from_record", "read_dictionary", "stamped", "write_dictionary"]

read_dictionary, from_record = Dictionary.load, Dictionary.from_record


def stamped(dictionary: Dictionary) -> dict[str, Any]:
    return with_format(dictionary.record())


def write_dictionary(path: str | Path, dictionary: Dictionary) -> None:
    dictionary.save(path)
