# @package _global_
# The calibration error and the SINR loss by iteration or layer.
defaults:
  - override /study: convergence

compare: [jie_adm_amf, base_amf, joint_amf, sbl_amf, unrolled_sbl_amf]
sizes:
  quick: {trials: 10}
  full: {trials: 50}
