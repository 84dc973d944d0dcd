"""The command line as users type it, turned into one that Hydra accepts."""

import re
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from difflib import get_close_matches
from pathlib import Path

from torchstap.cli.help import COMMANDS
from torchstap.io.text import read_text
from torchstap.support.checks import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the configs inside the package, and a checkout beside it.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

COMMAND_FLAG = "--config-name="
PLAIN_FLAGS = {"-m", "--multirun", "--resolve"}
VALUE_FLAGS = {"--config-dir", "-cd", "--cfg", "-c", "--package", "-p", "--info"}
PATH_OVERRIDE = re.compile(r"([+]*(?:[\w.]*\.)?(?:path|dir|name|init|out|folder|data\.targets))=([^'\"].*)")


def suggestion(word: str, options: Iterable[str]) -> str:
    close = get_close_matches(word, list(options), n=1, cutoff=0.6)
    return f"; did you mean '{close[0]}'?" if close else ""


def split_command(arguments: list[str]) -> tuple[str, list[str]]:
    """The command and the other arguments. `-m` may come first."""
    position = next((i for i, argument in enumerate(arguments) if argument not in PLAIN_FLAGS), 0)
    command = arguments[position].removeprefix(COMMAND_FLAG)
    if command not in COMMANDS:
        hint = suggestion(command, COMMANDS) or f"; the commands are {', '.join(COMMANDS)}"
        raise InputError(f"unknown command '{command}'{hint}")
    return command, arguments[:position] + arguments[position + 1 :]


def for_hydra(command: str, arguments: list[str], cleanup: ExitStack) -> list[str]:
    """Flags first, then the overrides, with paths quoted."""
    flags, overrides, rest = [COMMAND_FLAG + command], [], iter(arguments)
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    for argument in rest:
        flag, _, value = argument.partition("=")
        if argument in PLAIN_FLAGS:
            flags.append(argument)
        elif flag in VALUE_FLAGS:
            value = value or next(rest, "")
            flags += [flag, _readable_folder(value, cleanup) if flag in ("--config-dir", "-cd") else value]
        elif argument.startswith("-"):
            hint = suggestion(flag, PLAIN_FLAGS | VALUE_FLAGS) or "; settings are written key=value"
            raise InputError(f"unknown option '{flag}'{hint}")
        elif command == "report" and (not value or Path(argument).is_dir()):
            overrides.append(_quoted(f"folder={argument}", sweeping))
        elif "=" in argument or argument.startswith("~"):
            overrides.append(_quoted(argument, sweeping))
        else:
            raise InputError(f"'{argument}' is not of the form key=value; a file is given as data=file data.path=FILE")
    return flags + overrides


def _quoted(override: str, sweeping: bool) -> str:
    """Hydra's grammar rejects accents, brackets and the like in a bare value."""
    match = PATH_OVERRIDE.fullmatch(override)
    if not match or match[2] == "null":
        return override
    key, value = match.groups()
    if value.startswith("[") and value.endswith("]") and not Path(value[:255]).exists():
        is_plain = key.lstrip("+") == "data.path" and not re.search(r"['\"]|\],\[", value)
        return (
            f"{key}=[{','.join(_in_quotes(one.strip()) for one in value[1:-1].split(','))}]" if is_plain else override
        )
    return override if sweeping and "," in value else f"{key}={_in_quotes(value)}"


def _in_quotes(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), text)
    return f"'{escaped}'"


def _readable_folder(name: str, cleanup: ExitStack) -> str:
    """The folder, or a plain UTF-8 copy of it: Hydra misses a `# @package` line behind a byte-order mark or a `---`."""
    folder = Path(name).expanduser()
    if not name or not folder.is_dir():
        raise InputError(f"--config-dir {name} is not a folder")
    texts = {path: _package_first(read_text(path)) for path in folder.rglob("*.yaml")}
    if all(text.encode() == path.read_bytes() for path, text in texts.items()):
        return str(folder)
    # In the working folder, which the workers of a cluster share.
    copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".torchstap-conf-", dir=".")))
    for path, text in texts.items():
        target = copy / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, encoding="utf-8")
    return str(copy.resolve())


def _package_first(text: str) -> str:
    return "\n".join(sorted(text.split("\n"), key=lambda line: not re.match(r"\s*#\s*@package\b", line)))
