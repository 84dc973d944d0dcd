gain_error: 0.1
phase_error: 0.1  # in units of pi
noise_power: 1.0
clutter:
  cnr_db: 30.0
  patches: 361
  slope: null  # from the radar
  crab_deg: 0.0
  motion: 0.0  # m/s
  transmit_elements: 1
  transmit_spatial: 0.0
  range_slope_db: 0.0
  texture_shape: null
  strength_db: []  # [cell, dB] pairs
  # These five need a flight.
  transmit_rows: 1
  transmit_depression_deg: 0.0
  element_exponent: 0.0
  backlobe_db: null
  spreading: 0.0
jammers: []
discretes: {rate: 0.0, power_db: 40.0}
traffic: {rate: 0.0, power_db: 10.0}
position_error: 0.0  # RMS, in wavelengths
coupling_db: null  # between neighbouring elements
pulse_phase_deg: 0.0  # RMS
flight: null  # a flat world; see side_looking.yaml
receiver_gain_db: []  # [cell, dB] pairs
noise_floor_db: []  # likewise
