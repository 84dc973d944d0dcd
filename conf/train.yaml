defaults:
  - common
  - _self_
  - radar: paper
  - data: simulated
  - loss: supervised
  - model: base
  - experiment: null
  - override hydra/job_logging: none

# The defaults are the recipe of the shipped model "base".
command: train
init: null  # a shipped model or a file to start from, which then defines the architecture
steps: 2000
learning_rate: 0.02

batches:
  batch_size: 2
  steps_per_epoch: 200
  held_out_batches: 20
  workers: 0

# With data=simulated: the [low, high] limits of the scenes.
ranges:
  cnr_db: [25, 35]
  slope: [0.5, 1.5]
  error: [0, 0.15]
  snapshots: [8, 12]
  target_snr_db: [-11, -4]
  target_rate: 0.3
  stress_rate: 0.0  # the share of scenes from far wider limits: more stable, but "base" then calibrates worse

# With measured data.
cells:
  snapshots: 10
  exclude: []  # [first, last] spans of range cells

# Arguments of lightning.Trainer; add others with +trainer.KEY=VALUE.
trainer:
  accelerator: cpu
  devices: 1
  strategy: auto
