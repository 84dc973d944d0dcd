"""The dictionary format. Weights and checkpoints hold the same record under the key "dictionary"."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchstap.model.array import Array
from torchstap.model.checks import InputError
from torchstap.model.dictionary import Dictionary
from torchstap.model.learned import LearnedDictionary
from torchstap.model.storage import check_format, load_plain, save_plain

FORMAT, VERSION = "torchstap-dictionary", 1


def stamped(dictionary: Dictionary) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, **dictionary.record()}


def write_dictionary(path: str | Path, dictionary: Dictionary) -> None:
    save_plain(path, stamped(dictionary))


def read_dictionary(path: str | Path) -> Dictionary:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    content = load_plain(path)
    weights = isinstance(content, Mapping) and "architecture" in content
    if weights and (content := content.get("dictionary")) is None:
        raise InputError(f"the weights in {path} were saved without a dictionary")
    return from_record(content, path)


def from_record(record: Any, path: str | Path) -> Dictionary:
    check_format(record, FORMAT, VERSION, path)
    try:
        dictionary = Dictionary(*record["sizes"], array=record["array"] and Array.from_record(record["array"]))
        if (learned := record["learned"]) is not None:
            dictionary = LearnedDictionary(dictionary, list(learned["terms"]), learned["reach"])
            dictionary.terms.load_state_dict(learned["terms"])
    except (KeyError, TypeError, RuntimeError):
        raise InputError(f"the dictionary in {path} is damaged: its parts do not fit each other") from None
    if not all(value.isfinite().all() for value in dictionary.parameters()):
        raise InputError(f"the dictionary in {path} holds values that are not finite")
    return dictionary.requires_grad_(False)
