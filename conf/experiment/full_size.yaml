# @package _global_
# The SINR loss from a few cells, at the sizes of real radars.
defaults:
  - /scene@scenes.all_troubles: all_troubles
  - override /study: few_cells

compare: [unrolled_sbl_amf, auto]
seed: 23
study: {training_cells: [1, 2, 4]}
scene: {clutter: {cnr_db: 45.0}}
cases:
  32 x 11: {radar: &small {pulses: 32, elements: 11}}
  32 x 11, all troubles: {radar: *small, scene: '${scenes.all_troubles}'}
  64 x 16: {radar: &medium {pulses: 64, elements: 16}}
  64 x 16, all troubles: {radar: *medium, scene: '${scenes.all_troubles}'}
  128 x 22: {radar: &large {pulses: 128, elements: 22}}
  128 x 22, all troubles: {radar: *large, scene: '${scenes.all_troubles}'}
methods:
  auto: {slow: true}
sizes:
  quick: {trials: 1, slow_trials: 1}
  full: {trials: 10, slow_trials: 2}
