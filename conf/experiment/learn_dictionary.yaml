# @package _global_
# For `torchstap train` on a measured cube: learn the dictionary through the layers of "joint", which hardly change.
defaults:
  - override /loss: held_out

init: joint
steps: 150
learning_rate: 1.0e-4
dictionary: {learn: [coupling, positions, pulse_phases]}  # the layers find the gains themselves
batches: {batch_size: 2, steps_per_epoch: 30, held_out_batches: 3}
