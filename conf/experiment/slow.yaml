# @package _global_
# The ranking of IAA and BP-IPM, on the paper's scene alone.
defaults:
  - override /study: ranking

compare: [iaa, bp, iaa_amf, bp_amf]
study: {snr_db: [-12, -2, 10, 25]}
sizes:
  quick: {trials: 2, slow_trials: 2}
  full: {trials: 30, slow_trials: 30}
