# @package _global_
# With the recipe of the shipped weights.
defaults:
  - override /loss: sinr

model:
  _target_: torchstap.UnrolledSBL
  layers: 12
  terms: [gains, coupling, positions, pulse_phases]
  width: 16

steps: 6500
learning_rate: 0.002
warmup: 50
radar: {pulses: 8, elements: 8}
batches: {batch_size: 4, steps_per_epoch: 500, held_out_batches: 60}
ranges:
  cnr_db: [12, 72]
  slope: [-2.5, 2.5]
  error: [0, 0.22]
  snapshots: [1, 14]
  size_spread: 1.4
  target_rate: 0.02
  feature_rate: 0.15
  stress_rate: 0.05
  flaw_rate: 0.3
  stray_rate: 0.08
  patchy_rate: 0.05
  flight_rate: 0.22
  shape_rate: 0.06
