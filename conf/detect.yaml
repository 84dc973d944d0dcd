defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: paper  # what is simulated: the cube itself and, if you name a scene, the cubes behind a threshold
  - data: simulated
  - solver: default
  - detector: default
  - experiment: null
  - override hydra/job_logging: none

command: detect
device: cpu
figures: true
overview: false  # also draw overview.png, which shows the method in four steps
each_cpi: false  # of a recording, also write each CPI's figures and sensitivity
look: ${data.look}

# This job takes every `shards`-th CPI, from number `shard` on.
shards: 1
shard: 0

dictionary:
  path: null  # from torchstap calibrate, or weights that were trained with one

# A known calibration, which a calibrating solver starts from and any other keeps.
calibration:
  path: null  # a complex vector in any array file, or the gain_phase.csv of an earlier run
  variable: null
  cpi: null  # which CPI of a table with several to use for all; null gives each CPI its own
