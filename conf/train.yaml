defaults:
  - common
  - _self_
  - radar: paper
  - data: simulated
  - loss: supervised
  - model: base  # also sets the weights of the supervised loss
  - experiment: null
  - override hydra/job_logging: none

command: train
init: null  # a shipped model or a file to start from, which then defines the architecture
steps: 1500
learning_rate: 0.03

batches:
  batch_size: 3
  steps_per_epoch: 100
  held_out_batches: 20
  workers: 0

# With data=simulated: the [low, high] limits of the scenes.
ranges:
  cnr_db: [20, 45]
  slope: [0.5, 1.5]
  error: [0, 0.2]
  snapshots: [4, 12]
  target_snr_db: [-10, 0]
  target_rate: 0.3

# With measured data.
cells:
  snapshots: 10
  exclude: []  # [first, last] spans of range cells

# Arguments of lightning.Trainer; add others with +trainer.KEY=VALUE.
trainer:
  accelerator: cpu
  devices: 1
  strategy: auto
