# A forward-looking array.
defaults: [paper, _self_]
clutter: {crab_deg: 90.0}
