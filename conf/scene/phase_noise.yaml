# Phase noise between pulses.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0}
pulse_phase_deg: 2.0
