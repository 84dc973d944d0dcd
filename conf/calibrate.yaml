defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: paper
  - data: simulated
  - experiment: null
  - override hydra/job_logging: none

command: calibrate

dictionary:
  path: null  # an earlier dictionary to start from

cells:
  count: 32  # of each CPI
  first: null  # null takes those with the strongest clutter

# Arguments of torchstap.calibrate_dictionary.
fit:
  terms: [gains, coupling, positions, pulse_phases]
  select: true
  refine: null
  reach: 1.5

# A known calibration, as for detect. It becomes part of the dictionary.
calibration:
  path: null
  variable: null
  cpi: null
