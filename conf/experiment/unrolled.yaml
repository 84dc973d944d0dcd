# @package _global_
# The shipped models against 500 fixed iterations, along CNR and at other sizes. The ranking has them on the presets.
defaults:
  - override /study: ranking

compare: [jie_adm_amf, base_amf, joint_amf]
cases:
  CNR 0 dB: {scene: {clutter: {cnr_db: 0}}}
  CNR 10 dB: {scene: {clutter: {cnr_db: 10}}}
  CNR 20 dB: {scene: {clutter: {cnr_db: 20}}}
  CNR 30 dB: {scene: {clutter: {cnr_db: 30}}}
  CNR 40 dB: {scene: {clutter: {cnr_db: 40}}}
  CNR 50 dB: {scene: {clutter: {cnr_db: 50}}}
  CNR 60 dB: {scene: {clutter: {cnr_db: 60}}}
  CNR 70 dB: {scene: {clutter: {cnr_db: 70}}}
  slope 2: {scene: {clutter: {slope: 2}}}
  16 x 14: {radar: {pulses: 16, elements: 14}}
  one snapshot: {training_cells: 1}
sizes:
  quick: {trials: 10}
  full: {trials: 60}
