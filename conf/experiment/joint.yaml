# @package _global_
# For `torchstap train`: the recipe of "joint_v2", from which experiment=joint_refined makes the shipped "joint".
defaults:
  - override /model: joint

steps: 4000
learning_rate: 0.03
loss: {sinr: 0.7}
ranges: {target_rate: 0.05, feature_rate: 0.12}
