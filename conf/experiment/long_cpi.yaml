# @package _global_
# The paper's study 2: the same with 100 pulses, on a 2N × 5M grid.
defaults:
  - override /study: profiles

compare: [admt, jie_adm, adm, bp, iaa]
radar: {pulses: 100}
dictionary: {doppler_bins: 200}
cases:
  errors 0.1: {scene: {gain_error: 0.1, phase_error: 0.1}}
sizes:
  quick: {trials: 1, slow_trials: 1}
  full: {trials: 3, slow_trials: 1}
