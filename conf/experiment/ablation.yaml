# @package _global_
# What the flaws and the learning each add, on the scenes and the trials of few_cells.
defaults:
  - few_cells

compare: [sbl_amf, unrolled_sbl_gains_amf, unrolled_sbl_untrained_amf, unrolled_sbl_amf]
