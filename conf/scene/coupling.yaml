# Mutual coupling between neighbouring elements.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0}
coupling_db: -20.0
