"""Measure torchstap's speed and memory. Ratios come from alternating runs with equal threads.

A ratio is the median over the rounds, and in brackets stand their quartiles.
"""

import argparse
import csv
import platform
from importlib import import_module
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import commits, compiled, footprint, gpu, learned, speed, training, workers
from benchmarks.timing import Rows

SECTIONS = {
    "kernel": speed.kernel,
    "avx2": footprint.kernel_on_avx2,
    "arrays": speed.arrays,
    "threads": speed.threads,
    "torch": speed.torch_path,
    "compiled": compiled.against_eager,
    "gpu": gpu.counted,
    "triton": gpu.kernel,
    "precision": gpu.precision,
    "rivals": gpu.against_rivals,
    "speedup": gpu.against_the_cpu,
    "fit": gpu.training_run,
    "study": gpu.study,
    "solvers": speed.other_solvers,
    "noise": speed.finding_the_noise,
    "learned": learned.unrolled_sbl,
    "large": learned.full_size,
    "cubes": learned.whole_cubes,
    "peers": lambda device: import_module("benchmarks.peers").race(device),  # Only this needs the peers installed.
    "auto": footprint.auto,
    "cells": footprint.cells,
    "scale": footprint.scale,
    "step": training.step,
    "training": training.memory,
    "train": training.command,
    "startup": footprint.startup,
}
CPU_ONLY = ("kernel", "avx2", "arrays", "threads", "step", "training", "train", "startup")
CUDA_ONLY = ("triton", "precision", "rivals", "speedup", "fit")
# On a CPU, they take as long as all the others.
ON_REQUEST = ("train", "study", "cubes")
COLUMNS = ("section", "measure", "value", "unit", "low", "high")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def store(path: Path, section: str, rows: list[tuple]) -> None:
    """Put `rows` in place of the file's rows of `section`."""
    old = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))[1:] if path.exists() else []
    order = ["machine", *SECTIONS]
    kept = [row for row in old if row[0] != section and row[0] in order]
    table = sorted([*kept, *rows], key=lambda row: order.index(row[0]))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([*row, "", ""][: len(COLUMNS)] for row in [COLUMNS, *table])


def show(section: str, measures: Rows) -> list[tuple]:
    """Print each of the `measures` as it comes, and return them as rows for `store`."""
    rows = []
    for what, value, unit in measures:
        median, *spread = (float(f"{number:.3g}") for number in (value, *getattr(value, "spread", ())))
        rows.append((section, what, median, unit, *spread))
        brackets = "({:g} to {:g})".format(*spread) if spread else ""
        print(f"{section:10}{what:76}{median:>8g} {unit} {brackets}", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="section",
        help=f"any of {', '.join(SECTIONS)}; default: all but train, study and cubes",
    )
    parser.add_argument("--device", default="cpu", help="for torchstap; the baseline and the peers use the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--csv", type=Path, help="also write the rows here, keeping those of other sections")
    parser.add_argument(
        "--against",
        action="append",
        metavar="COMMIT",
        help="time the working tree against a commit, in place of the sections; may be repeated",
    )
    arguments = parser.parse_args()
    device = torch.device(arguments.device)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this torch has no CUDA device")
    others = [workers.resolve(name) or parser.error(f"no such commit: {name}") for name in arguments.against or ()]

    torch.set_num_threads(arguments.threads)
    hardware = processor() + (f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else "")
    machine = ("machine", f"{hardware}; torch {torch.__version__}", arguments.threads, "threads")
    print(*machine[1:])
    with threadpool_limits(arguments.threads, "blas"):
        if others:
            show("commit", commits.compare(list(dict.fromkeys(others))))
            return
        for section in arguments.sections or [name for name in SECTIONS if name not in ON_REQUEST]:
            if section in (CUDA_ONLY if device.type == "cpu" else CPU_ONLY):
                continue
            rows = show(section, SECTIONS[section](device))
            if arguments.csv and rows:
                store(arguments.csv, "machine", [machine])
                store(arguments.csv, section, rows)


main()
