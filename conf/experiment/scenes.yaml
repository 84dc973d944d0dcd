# @package _global_
# Pd curves on the realistic scenes, from 10 training cells. experiment=ranking resolves more in less time.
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

compare: [optimum, amf_pc, smi, d3ls, iaa, bp, adm, jie_adm, base, iaa_amf, adm_amf, jie_adm_amf, joint_amf, sbl_amf]
cases:
  paper: {training_cells: 10}
  motion: {training_cells: 10, scene: '${scenes.motion}'}
  crab: {training_cells: 10, scene: '${scenes.crab}'}
  forward: {training_cells: 10, scene: '${scenes.forward}'}
  transmit: {training_cells: 10, scene: '${scenes.transmit}'}
  jammers: {training_cells: 10, scene: '${scenes.jammers}'}
  range_varying: {training_cells: 10, scene: '${scenes.range_varying}'}
  spiky: {training_cells: 10, scene: '${scenes.spiky}'}
  discretes: {training_cells: 10, scene: '${scenes.discretes}'}
  traffic: {training_cells: 10, scene: '${scenes.traffic}'}
study:
  pfa: 2.0e-2
  threshold_cells: 1
  probes:
    - {doppler: 0.36, snr_db: [-14, -8, 2, 18], null_band: [0.22, 0.5]}
sizes:
  quick: {trials: 10, threshold_trials: 10, slow_trials: 1}
  full: {trials: 20, threshold_trials: 20, slow_trials: 2}
