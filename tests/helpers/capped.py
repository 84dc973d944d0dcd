"""Runs each command line on standard input with little memory to spare, and prints what it said as JSON."""

import contextlib
import io
import json
import resource
import sys
from pathlib import Path

import h5py  # noqa: F401  Libraries are mapped before the cap is set.
import scipy.io  # noqa: F401

import torchstap.cli.commands.detect  # noqa: F401
from torchstap.cli.main import main

SPARE_BYTES, SECONDS = 700_000_000, 60

if __name__ == "__main__":
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, resource.RLIM_INFINITY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, resource.RLIM_INFINITY))
    said = {}
    for name, arguments in json.load(sys.stdin).items():
        sys.argv, errors = ["torchstap", *arguments], io.StringIO()
        with (
            contextlib.redirect_stderr(errors),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.suppress(SystemExit),
        ):
            main()
        said[name] = errors.getvalue()
    print(json.dumps(said))
