# Wind-blown clutter.
defaults: [paper, _self_]
clutter: {motion: 1.0}
