"""The code of other commits beside today's, each in a process of its own that answers requests in turn."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

ROOT, NOW = Path(__file__).parents[2], "now"
# Kept between runs, because older commits take a minute to compile their kernel.
EXPORTS = ROOT / ".venv" / "commits"


def python(*arguments: str, **environment: str) -> str:
    """What a process prints that has as many threads as this one."""
    environment = {**os.environ, "OMP_NUM_THREADS": str(torch.get_num_threads()), **environment}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def resolve(commit: str) -> str | None:
    """The short name of a commit, a tag or a branch, or None if this checkout has no such thing."""
    command = ["git", "-C", str(ROOT), "rev-parse", "--short=7", "--verify", "--end-of-options", f"{commit}^{{commit}}"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def export(commit: str) -> Path:
    """A folder with the package of that commit, and its configs."""
    if not (EXPORTS / commit / "conf").exists():
        shutil.rmtree(EXPORTS / commit, ignore_errors=True)
        command = ["git", "-C", str(ROOT), "archive", commit, "torchstap", "conf"]
        archive = subprocess.run(command, capture_output=True, check=True)
        EXPORTS.mkdir(parents=True, exist_ok=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(unfinished := tempfile.mkdtemp(dir=EXPORTS), filter="data")
        Path(unfinished).rename(EXPORTS / commit)
    return EXPORTS / commit


@contextmanager
def workers(commits: Sequence[str], code: str, data: object) -> Iterator[Callable[[str, object], float] | None]:
    """A function that puts a request to the worker of a commit, or of the working tree `NOW`, and returns its answer.

    `code` finds `data` in the file that its first argument names, and answers each line of its input with one line.
    """
    if missing := [commit for commit in commits if resolve(commit) is None]:
        print(f"Skipped, as this checkout does not hold commit {', '.join(missing)}", file=sys.stderr)
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        torch.save(data, path := Path(folder) / "data.pt")
        options = {"env": os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}, "text": True, "bufsize": 1}
        options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes = {
            name: stack.enter_context(subprocess.Popen([sys.executable, "-c", code, path], cwd=place, **options))
            for name, place in ({commit: export(commit) for commit in commits} | {NOW: ROOT}).items()
        }

        def ask(name: str, request: object) -> float:
            print(request, file=processes[name].stdin)
            if not (answer := processes[name].stdout.readline()):
                raise SystemExit(f"The code of {name} failed on the request {request!r}; its error is above.")
            return json.loads(answer)

        yield ask
