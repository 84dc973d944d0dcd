# @package _global_
# For `torchstap train`: the second stage of the shipped UnrolledSBL. Give it the weights of the first as `init`.
defaults:
  - override /model: unrolled_sbl

steps: 5000
learning_rate: 0.001
batches: {held_out_batches: 40}
ranges: {large_rate: 0.5}
trainer: {gradient_clip_val: 2.0}
