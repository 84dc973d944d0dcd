# The clutter weakens along range.
defaults: [paper, _self_]
clutter: {range_slope_db: 40.0}
