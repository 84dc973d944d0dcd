# @package _global_
# For `torchstap train`: the recipe of the shipped model "joint". Half of its batches lie around the paper's scene.
defaults:
  - override /model: joint

init: joint_v2
steps: 7000
learning_rate: 0.015
loss: {sinr: 0.5}
batches: {batch_size: 8}
ranges: {target_rate: 0.05, feature_rate: 0.12, plain_rate: 0.5}
