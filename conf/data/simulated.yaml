source: simulated
look: null  # the look direction, if the data have one; null searches all angles
range_cells: 128
noise_power: null  # as the solver is told; null is the scene's
targets:
  - {range_cell: 30, doppler: 0.36, spatial: 0.0, snr_db: 3.0}
  - {range_cell: 64, doppler: -0.23, spatial: 0.0, snr_db: 6.0}
  - {range_cell: 97, doppler: 0.17, spatial: 0.0, snr_db: 3.0}
