#!/usr/bin/env bash
# An example: the paper's ROC study as 16 Slurm jobs. It needs `pip install ".[submitit]"` and a shared file system.
# Run it again to finish jobs that failed or timed out. Extra arguments are Hydra overrides, such as
# hydra.launcher.partition=NAME.
set -euo pipefail
torchstap evaluate -m experiment=roc size=full shards=16 'shard=range(16)' \
  hydra/launcher=submitit_slurm hydra.launcher.cpus_per_task=4 hydra.launcher.mem_gb=4 hydra.launcher.timeout_min=60 \
  hydra.sweep.dir=multirun/roc "$@"
torchstap report multirun/roc
