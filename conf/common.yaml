# Keys of every command that makes something.
seed: 0
progress: true

dictionary:
  doppler_bins: null  # 5 × pulses
  spatial_bins: null  # 5 × elements, or 5 to a beamwidth each way

hydra:
  job:
    name: ${command}
  run:
    dir: outputs/${command}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: multirun/${command}/${now:%Y-%m-%d_%H-%M-%S}
