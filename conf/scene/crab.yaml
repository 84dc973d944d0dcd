# The array is not aligned with the velocity.
defaults: [paper, _self_]
clutter: {crab_deg: 20.0}
