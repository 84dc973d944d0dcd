# K-distributed clutter.
defaults: [paper, _self_]
clutter: {texture_shape: 0.5}
