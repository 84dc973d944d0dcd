# @package _global_
# AutoAMF in cubes of only 32 range cells. A trial is a cube.
defaults:
  - /scene@scenes.forward_looking: forward_looking
  - override /study: range

compare: [auto]
look: null
radar: {pulses: 16, elements: 8}
scene: {clutter: {cnr_db: 40.0}}
cases:
  flat: {}
  rising_gain: {scene: {receiver_gain_db: [[0, -15.0], [31, 0.0]]}}
  forward_looking: {scene: '${scenes.forward_looking}'}
study: {range_cells: 32, targets: 2}
sizes:
  quick: {trials: 1}
  full: {trials: 40}
