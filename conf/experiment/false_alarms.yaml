# @package _global_
# The Pfa that the AMF achieves without simulation. A trial is a cube of 100 range cells.
defaults:
  - override /study: false_alarms

compare: [optimum, amf_pc, smi, staggered, adaptive_dpca, adm_amf, jie_adm_amf, base_amf, joint_amf, sbl_amf]
sizes:
  quick: {trials: 1, slow_trials: 1}
  full: {trials: 6, slow_trials: 6}
