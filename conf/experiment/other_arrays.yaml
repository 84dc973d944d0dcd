# @package _global_
# The same weights of UnrolledSBL on other sizes and shapes of array, from two and from ten cells.
defaults:
  - override /study: few_cells

compare: [unrolled_sbl_amf, sbl_amf]
seed: 7
study: {training_cells: [2, 10]}
scene: {clutter: {cnr_db: 40.0}}
cases:
  16 x 8: {radar: {pulses: 16, elements: 8}}
  16 x 8, flawed: {radar: {pulses: 16, elements: 8}, scene: &flaws {coupling_db: -20.0, position_error: 0.02, pulse_phase_deg: 2.0}}
  16 x 16, flawed: {radar: {pulses: 16, elements: 16}, scene: *flaws}
  plane of 4 x 3: &plane {radar: {elements: 12}, array: {kind: planar, columns: 4, rows: 3}}
  plane of 4 x 3, flawed: {<<: *plane, scene: *flaws}
  circle of 12, flawed: {radar: {elements: 12}, array: {kind: circular, elements: 12}, scene: *flaws}
sizes:
  quick: {trials: 2}
  full: {trials: 40}
