# @package _global_
# Pd at a fixed Pfa looking forward and steeply down, where the ridge moves a third of a Doppler cell in each range cell.
defaults:
  - override /scene: forward_looking

compare: [optimum, unrolled_sbl_amf, sbl_amf, auto_10, auto]
seed: 7
scene: {flight: {speed: 200.0, first_range: 6100.0, range_spacing: 150.0}}
detectors:
  amf: {training_cells: 2, guard_cells: 0}
  auto: {guard_cells: 0}
cases:
  gain errors: {range_cell: 5}
  flawed: {range_cell: 5, scene: {coupling_db: -20.0, position_error: 0.02, pulse_phase_deg: 2.0}}
study:
  pfa: 1.0e-2
  probes:
    - {doppler: 0.1, snr_db: [-15, -12, -9, -6, -3, 0, 5, 10], null_band: [0.0, 0.1]}
sizes:
  quick: {trials: 10, threshold_trials: 10}
  full: {trials: 100, threshold_trials: 100}
