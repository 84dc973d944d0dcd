defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: paper
  - data: simulated
  - experiment: null
  - override hydra/job_logging: none

command: simulate
