"""The entry point: picks the command, hands the rest to Hydra, and turns failures into one line."""

import importlib
import io
import logging
import math
import os
import secrets
import sys
import warnings
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchstap import __version__
from torchstap.cli import help as texts
from torchstap.cli.arguments import CONFIG_FOLDER, for_hydra, split_command
from torchstap.cli.errors import check_keys, exit_with_one_line, is_divergence
from torchstap.cli.folders import claimed
from torchstap.cli.sweeps import SweepFolder, is_optimising, is_sweep
from torchstap.support.folders import is_further_rank


def main() -> None:
    command, arguments = "detect", sys.argv[1:]
    _prepare_output()
    try:
        if not arguments or arguments[0] in ("-h", "--help", "help", "--version"):
            print(f"torchstap {__version__}\n" if "--version" in arguments else texts.OVERVIEW, end="")
            return
        command, arguments = split_command(arguments)
        if {"-h", "--help"} & set(arguments):
            print(texts.COMMANDS[command], end="")
            return
        with ExitStack() as cleanup:
            # Lightning's DDP runs sys.argv again, so the command stays in it, in a form that Hydra accepts.
            sys.argv[1:] = for_hydra(command, arguments, cleanup)
            os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises errors and does not print them.
            tag = secrets.token_hex(3)
            OmegaConf.register_new_resolver("run_tag", lambda: tag, replace=True)
            cleanup.enter_context(SweepFolder.locks)
            hydra.main(str(CONFIG_FOLDER), version_base="1.3")(run_job)()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        exit_with_one_line(error, command, arguments)


def _prepare_output() -> None:
    """Let no sign that the terminal's encoding lacks end a run, and keep Matplotlib's housekeeping off it."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def run_job(config: DictConfig) -> Any:
    """One job, in this process or in a launcher's worker. It returns the command's objective, for a sweeper."""
    _prepare_output()
    if (start := HydraConfig.get().runtime.cwd) not in sys.path:
        sys.path.append(start)  # For the user's own modules. It comes last, so that they hide no installed one.
    folder = Path(HydraConfig.get().runtime.output_dir)
    # A report has no folder of its own, and the first of the processes that train together holds theirs.
    has_folder = config.command != "report" and not (config.command == "train" and is_further_rank())
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            with claimed(config, folder) if has_folder else nullcontext():
                check_keys(config)
                return importlib.import_module(f"torchstap.cli.commands.{config.command}").run(config, folder)
        except Exception as error:
            if not is_sweep():  # Hydra would add a line of its own.
                exit_with_one_line(error, config.command, [])
            if is_optimising() and is_divergence(error):  # That is a poor setting, and no reason to stop looking.
                _show_warning(f"job {folder}: {error}")
                return math.inf
            raise


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchstap: warning: {' '.join(str(message).split())}", file=sys.stderr)
