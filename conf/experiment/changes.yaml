# @package _global_
# AutoAMF where gain, noise or clutter change along range, and on flights with a flawed array. A trial is a cube.
defaults:
  - /scene@scenes.rising_gain: rising_gain
  - /scene@scenes.near_noise: near_noise
  - /scene@scenes.coast: coast
  - /scene@scenes.crabbed: crabbed
  - /scene@scenes.forward_looking: forward_looking
  - override /study: range

compare: [auto]
look: null
radar: {pulses: 16, elements: 8}
scene: {clutter: {cnr_db: 40.0}}
scenes:
  crabbed: &flaws {coupling_db: -20.0, position_error: 0.02, pulse_phase_deg: 2.0}
  forward_looking: *flaws
cases:
  flat: {}
  rising_gain: {scene: {receiver_gain_db: '${scenes.rising_gain.receiver_gain_db}'}}
  near_noise: {scene: {noise_floor_db: '${scenes.near_noise.noise_floor_db}'}}
  coast: {scene: '${scenes.coast}'}
  crabbed, flawed: {scene: '${scenes.crabbed}'}
  forward_looking, flawed: {scene: '${scenes.forward_looking}'}
sizes:
  quick: {trials: 1}
  full: {trials: 40}
