"""Measure torchstap's speed and memory. Ratios come from alternating runs with equal threads."""

import argparse
import csv
import platform
import sys
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import compiled, footprint, peers, release, speed

SECTIONS = {
    "kernel": speed.kernel,
    "avx2": footprint.kernel_on_avx2,
    "threads": speed.threads,
    "torch": speed.torch_path,
    "compiled": compiled.against_eager,
    "solvers": speed.other_solvers,
    "release": release.sbl,
    "peers": peers.race,
    "auto": footprint.auto,
    "cells": footprint.cells,
    "last": release.auto,
    "scale": footprint.scale,
    "training": footprint.training_memory,
    "startup": footprint.startup,
}
CPU_ONLY = ("kernel", "avx2", "threads", "release", "last", "startup")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--device", default="cpu", help="for torchstap; the baseline and the peers use the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--csv", type=Path, help="also write the rows here")
    arguments = parser.parse_args()
    device = torch.device(arguments.device)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this torch has no CUDA device")

    torch.set_num_threads(arguments.threads)
    hardware = processor() + (f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else "")
    rows = [("machine", f"{hardware}; torch {torch.__version__}", arguments.threads, "threads")]
    print(*rows[0][1:])
    with threadpool_limits(arguments.threads, "blas"):
        for section in arguments.sections or SECTIONS:
            if device.type != "cpu" and section in CPU_ONLY:
                continue
            for what, value, unit in SECTIONS[section](device):
                rows.append((section, what, float(f"{value:.3g}"), unit))
                print(f"{section:9}{what:76}{rows[-1][2]:>8g} {unit}")
                sys.stdout.flush()
    if arguments.csv:
        with arguments.csv.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([("section", "measure", "value", "unit"), *rows])


main()
