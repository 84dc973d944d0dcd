defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: null  # one scene to train on, in place of those that `ranges` describes
  - data: simulated
  - loss: supervised
  - optimizer: adam
  - scheduler: cosine
  - logger: csv
  - callbacks: none  # one, or [several]; they add to the checkpoints
  - model: base  # unrolled_sbl brings its own recipe; custom takes model._target_ and +model.KEY=VALUE
  - experiment: null
  - override hydra/job_logging: none

# The defaults are the recipe of the shipped model "base".
command: train
init: null  # a shipped model or a file to start from, which then defines the architecture
steps: 3500
learning_rate: 0.025
warmup: 0  # steps over which the learning rate rises
dictionary_rate: 0.03  # the learning rate of the terms in dictionary.learn

dictionary:
  path: null  # from torchstap calibrate
  learn: []  # any of gains, coupling, positions and pulse_phases; it needs measured cells

batches:
  batch_size: 4
  steps_per_epoch: 500
  held_out_batches: 60
  workers: 0

# With data=simulated: the [low, high] limits of the scenes. torchstap.training.SceneRanges explains them.
ranges:
  cnr_db: [10, 60]
  slope: [0.5, 2.0]
  error: [0, 0.3]
  snapshots: [1, 30]
  few_snapshots: true
  size_spread: 1.4
  target_snr_db: [-11, 0]
  target_rate: 0.3
  feature_rate: 0.15
  stress_rate: 0.0
  plain_rate: 0.0
  flaw_rate: 0.0
  stray_rate: 0.0
  patchy_rate: 0.0
  flight_rate: 0.0
  shape_rate: 0.0
  large_rate: 0.0
  large_pulses: [12, 128]
  large_elements: [6, 24]
  large_snapshots: [1, 4]

# With measured data. Of several CPIs, the last two fifths are held out.
cells:
  snapshots: 10
  exclude: []  # [first, last] spans of range cells

# Arguments of lightning.Trainer; add others with +trainer.KEY=VALUE.
trainer:
  accelerator: cpu
  devices: 1
  strategy: auto
