# @package _global_
# The Pfa that AutoAMF, over all angles, and the median CFAR achieve on every scene preset. A trial is a cube.
defaults:
  - /scene@scenes.motion: motion
  - /scene@scenes.crab: crab
  - /scene@scenes.forward: forward
  - /scene@scenes.transmit: transmit
  - /scene@scenes.jammers: jammers
  - /scene@scenes.range_varying: range_varying
  - /scene@scenes.spiky: spiky
  - /scene@scenes.discretes: discretes
  - /scene@scenes.traffic: traffic
  - /scene@scenes.coupling: coupling
  - /scene@scenes.positions: positions
  - /scene@scenes.phase_noise: phase_noise
  - /scene@scenes.all_flaws: all_flaws
  - /scene@scenes.rising_gain: rising_gain
  - /scene@scenes.near_noise: near_noise
  - /scene@scenes.coast: coast
  - /scene@scenes.side_looking: side_looking
  - /scene@scenes.crabbed: crabbed
  - /scene@scenes.forward_looking: forward_looking
  - /scene@scenes.ambiguous: ambiguous
  - override /study: false_alarms

compare: [auto, jie_adm]
look: null
cases:
  paper: {}
  motion: {scene: '${scenes.motion}'}
  crab: {scene: '${scenes.crab}'}
  forward: {scene: '${scenes.forward}'}
  transmit: {scene: '${scenes.transmit}'}
  jammers: {scene: '${scenes.jammers}'}
  range_varying: {scene: '${scenes.range_varying}'}
  spiky: {scene: '${scenes.spiky}'}
  discretes: {scene: '${scenes.discretes}'}
  traffic: {scene: '${scenes.traffic}'}
  coupling: {scene: '${scenes.coupling}'}
  positions: {scene: '${scenes.positions}'}
  phase_noise: {scene: '${scenes.phase_noise}'}
  all_flaws: {scene: '${scenes.all_flaws}'}
  rising_gain: {scene: '${scenes.rising_gain}'}
  near_noise: {scene: '${scenes.near_noise}'}
  coast: {scene: '${scenes.coast}'}
  side_looking: {scene: '${scenes.side_looking}'}
  crabbed: {scene: '${scenes.crabbed}'}
  forward_looking: {scene: '${scenes.forward_looking}'}
  ambiguous: {scene: '${scenes.ambiguous}'}
methods:
  jie_adm: {slow: true}
study: {range_cells: 200, pfa: [1.0e-3, 1.0e-5]}
sizes:
  quick: {trials: 1, slow_trials: 1}
  full: {trials: 20, slow_trials: 3}
