# @package _global_
# The paper's study 6: run time for 400 to 3,600 dictionary columns. Run it on an idle machine.
defaults:
  - override /study: timing

compare: [admt, jie_adm, adm, bp, iaa]
cases:
  4 x 4: {radar: {pulses: 4, elements: 4}}
  6 x 6: {radar: {pulses: 6, elements: 6}}
  8 x 8: {radar: {pulses: 8, elements: 8}}
  10 x 10: {radar: {pulses: 10, elements: 10}}
  12 x 12: {radar: {pulses: 12, elements: 12}}
sizes:
  quick: {trials: 3, slow_trials: 2}
  full: {trials: 50, slow_trials: 5}
