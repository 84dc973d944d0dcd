# @package _global_
# The paper's study 1: profiles with three targets, at three error levels.
defaults:
  - override /study: profiles

compare: [admt, jie_adm, adm, bp, iaa]
cases:
  no errors: {scene: {gain_error: 0, phase_error: 0}}
  errors 0.05: {scene: {gain_error: 0.05, phase_error: 0.05}}
  errors 0.1: {scene: {gain_error: 0.1, phase_error: 0.1}}
sizes:
  quick: {trials: 2, slow_trials: 2}
  full: {trials: 20, slow_trials: 20}
