# The receiver's gain rises along range, as with sensitivity time control.
defaults: [paper, _self_]
receiver_gain_db: [[0, -30.0], [120, 0.0]]
