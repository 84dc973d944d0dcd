# @package _global_
# SINR loss against the training cells for every solver, on ten scenes with gain errors and four with other flaws too.
defaults:
  - /scene@scenes.motion: motion
  - /scene@scenes.crab: crab
  - /scene@scenes.forward: forward
  - /scene@scenes.transmit: transmit
  - /scene@scenes.jammers: jammers
  - /scene@scenes.spiky: spiky
  - /scene@scenes.coupling: coupling
  - /scene@scenes.positions: positions
  - /scene@scenes.phase_noise: phase_noise
  - /scene@scenes.all_flaws: all_flaws
  - override /study: few_cells

compare: [unrolled_sbl_amf, sbl_amf, joint_amf, base_amf, jie_adm_amf, adm_amf, iaa_amf, bp_amf]
seed: 7
cases:
  paper: {}
  motion: {scene: '${scenes.motion}'}
  crab: {scene: '${scenes.crab}'}
  forward: {scene: '${scenes.forward}'}
  transmit: {scene: '${scenes.transmit}'}
  jammers: {scene: '${scenes.jammers}'}
  spiky: {scene: '${scenes.spiky}'}
  slope 2: {scene: {clutter: {slope: 2}}}
  CNR 50 dB: {scene: {clutter: {cnr_db: 50}}}
  CNR 70 dB: {scene: {clutter: {cnr_db: 70}}}
  coupling: {scene: '${scenes.coupling}'}
  positions: {scene: '${scenes.positions}'}
  phase_noise: {scene: '${scenes.phase_noise}'}
  all_flaws: {scene: '${scenes.all_flaws}'}
sizes:
  quick: {trials: 3, slow_trials: 1}
  full: {trials: 50, slow_trials: 5}
