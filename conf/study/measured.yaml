# @package _global_
# On a recording, as it was measured. `data=file` gives your own in place of Mountaintop.
defaults:
  - override /data: mountaintop

scene: {gain_error: 0, phase_error: 0}
study:
  _target_: torchstap.evaluation.MeasuredStudy
  trials: ${sizes.${size}.trials}
  threshold_trials: ${sizes.${size}.threshold_trials}
  draws: 1  # of any added errors, for the margin
  pfa: 1.0e-2
  probes:
    - {doppler: 0.36, snr_db: [-36, -32, -28, -24, -20, -16, -12, -8, -4, 0, 6], null_band: [0.2, 0.5]}
