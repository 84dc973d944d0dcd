defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: paper
  - override hydra/job_logging: none

command: check
device: cuda
problems: 32  # of 10 snapshots each, solved as one batch
rounds: 3  # timed runs, after one to warm up
compiled: true  # include backend=compiled
