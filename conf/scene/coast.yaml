# Calm sea, and land from cell 50 on.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0, strength_db: [[49, -35.0], [50, 0.0]]}
