# @package _global_
# For `torchstap train`: the recipe of the shipped model "joint".
defaults:
  - override /model: joint

steps: 1200
learning_rate: 0.03
model: {beta: 0.03}
loss: {fit: 1.0}
batches: {steps_per_epoch: 100}
ranges:
  cnr_db: [20, 45]
  error: [0, 0.2]
  snapshots: [4, 16]
  target_snr_db: [-10, 10]
  target_rate: 0.1
  stress_rate: 0.25
