# The noise floor is higher near the radar.
defaults: [paper, _self_]
noise_floor_db: [[0, 20.0], [15, 6.0], [40, 0.0]]
