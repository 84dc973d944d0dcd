# @package _global_
# Every method that is fast enough on the flat scenes and the flights, each with its own number of training cells.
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
  - /scene@scenes.side_looking: side_looking
  - /scene@scenes.crabbed: crabbed
  - /scene@scenes.forward_looking: forward_looking
  - /scene@scenes.ambiguous: ambiguous
  - override /study: ranking

compare: [optimum, auto, auto_10, pamf, unrolled_sbl_amf, sbl_amf, sbl_flight_amf, joint_amf, base_amf, jie_adm_amf,
  base, jie_adm, adm, amf_pc, smi, staggered, adjacent_bin, adaptive_dpca, fixed_dpca, d3ls]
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
  side_looking: {scene: '${scenes.side_looking}'}
  crabbed: {scene: '${scenes.crabbed}'}
  forward_looking: {scene: '${scenes.forward_looking}'}
  ambiguous: {scene: '${scenes.ambiguous}'}
sizes:
  quick: {trials: 2}
  full: {trials: 60}
