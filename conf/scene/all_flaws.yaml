# Coupling, position errors and phase noise together.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0}
coupling_db: -20.0
position_error: 0.02
pulse_phase_deg: 2.0
