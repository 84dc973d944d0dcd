# @package _global_
# The flight of quick_clutter as whole cubes, in which each method fits the array's flaws once. A trial is a cube.
defaults:
  - override /scene: forward_looking
  - override /study: range

compare: [unrolled_sbl_amf, sbl_amf, auto]
seed: 7
scene: {flight: {speed: 200.0, first_range: 6100.0, range_spacing: 150.0}}
detectors:
  amf: {training_cells: 4, guard_cells: 0, pfa: 1.0e-4}
  auto: {pfa: 1.0e-4}
cases:
  gain errors: {}
  flawed: {scene: {coupling_db: -20.0, position_error: 0.02, pulse_phase_deg: 2.0}}
study: {range_cells: 32, targets: 4}
sizes:
  quick: {trials: 1}
  full: {trials: 30}
