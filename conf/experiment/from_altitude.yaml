# @package _global_
# For torchstap detect: three targets under a forward-looking array 6 km up, of which AutoAMF is told nothing.
defaults:
  - override /scene: forward_looking
  - override /detector: auto

radar: {pulses: 16, elements: 8}
data:
  range_cells: 120
  targets:
    - {range_cell: 14, doppler: 0.42, spatial: 0.0, snr_db: 2.0}
    - {range_cell: 55, doppler: -0.2, spatial: 0.15, snr_db: 0.0}
    - {range_cell: 100, doppler: 0.29, spatial: 0.0, snr_db: 2.0}
