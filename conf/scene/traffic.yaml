# Other targets in three range cells in ten.
defaults: [paper, _self_]
traffic: {rate: 0.3}
