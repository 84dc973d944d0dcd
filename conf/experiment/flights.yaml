# @package _global_
# SINR loss over range and Doppler from 6 km up, with the targets found and the false rows. A trial is a cube.
defaults:
  - /scene@scenes.side_looking: side_looking
  - /scene@scenes.crabbed: crabbed
  - /scene@scenes.forward_looking: forward_looking
  - /scene@scenes.ambiguous: ambiguous
  - override /study: range

compare: [optimum, auto_steady, auto, sbl_flight_amf]
look: null
radar: {pulses: 16, elements: 8}
cases:
  side_looking: {scene: '${scenes.side_looking}'}
  crabbed: {scene: '${scenes.crabbed}'}
  forward_looking: {scene: '${scenes.forward_looking}'}
  ambiguous: {scene: '${scenes.ambiguous}'}
methods:
  optimum: {slow: true}
  auto_steady: {slow: true}
  sbl_flight_amf: {slow: true}
sizes:
  quick: {trials: 1, slow_trials: 1}
  full: {trials: 40, slow_trials: 3}
