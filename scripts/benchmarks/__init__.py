"""The benchmarks behind docs/results/speed.md."""
