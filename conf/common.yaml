# Keys of every command that makes something.
defaults:
  - folders
  - _self_

seed: 0
progress: true

dictionary:
  doppler_bins: null  # 5 × pulses
  spatial_bins: null  # 5 × elements, or 5 to a beamwidth each way
