# Elements off their places.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0}
position_error: 0.02
