"""
Running on a GPU
================

We move a solver and its data to the GPU, check the result against the CPU, and find the batch size that fills the
device.

Without a GPU this example runs on the CPU, and its output says so. Read :doc:`../guides/gpu` before you rely on
a GPU.
"""

# %%
# Move the solver and the data
# ----------------------------
# A solver is an ordinary module. Leading axes are independent problems, so this batch holds 256 of them, each with
# ten snapshots. ``backend_for`` says which code will run.

import copy

import matplotlib.pyplot as plt
import torch
from torch.utils.benchmark import Timer

import torchstap as ts

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

on_cpu = ts.JIEADM(ts.Dictionary(10, 10), max_iter=100, tol=0)
cubes = ts.Scene().simulate(10, batch=256, generator=torch.Generator().manual_seed(0)).cube

solver, x = copy.deepcopy(on_cpu).to(device), cubes.to(device)
print(f"Device: {device}; backend: {solver.backend_for(x)}")

# %%
# Check the result
# ----------------
# Results come back on the device of the data. We compare them with the plain torch path on the CPU.

on_cpu.backend = "torch"
difference = (solver(x).gain_phase[:8].cpu() - on_cpu(cubes[:8]).gain_phase).abs().max()
print(f"Largest difference in the gains: {difference:.0e}")
assert difference < 1e-3

# %%
# Find the batch size
# -------------------
# One small problem leaves a GPU idle, so solve many in one call. Torch's ``Timer`` warms up, and waits for the
# device to finish.

sizes = [1, 4, 16, 64, 256]
rates = []
for size in sizes:
    timer = Timer("solver(x)", globals={"solver": solver, "x": x[:size]}, num_threads=torch.get_num_threads())
    rates.append(size / timer.timeit(3).mean)

figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
axis.semilogx(sizes, rates, "o-")
axis.set_xticks(sizes, sizes)
name = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU, as no GPU was found"
axis.set(xlabel="Problems in one call", ylabel="Problems a second", title=f"On {name}", ylim=(0, None))
figure.savefig("on_a_gpu.png")
