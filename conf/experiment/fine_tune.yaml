# @package _global_
# For `torchstap train` on a measured cube: tune a trained model to find targets in it.
defaults:
  - override /loss: detection

init: base
steps: 200
learning_rate: 0.005
batches: {batch_size: 2, steps_per_epoch: 50, held_out_batches: 15}
