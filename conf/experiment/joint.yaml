# @package _global_
# For `torchstap train`: the recipe of the shipped model "joint".
defaults:
  - override /model: joint

steps: 4000
ranges: {target_rate: 0.05}
