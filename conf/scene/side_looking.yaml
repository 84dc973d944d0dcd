# A side-looking array 6 km up, from 1.1 times that range. Units are SI.
defaults: [paper, _self_]
clutter: {cnr_db: 40.0, spreading: 3.0}
flight:
  height: 6000.0
  speed: 100.0
  first_range: 6600.0
  range_spacing: 75.0
  crab_deg: 0.0
  climb_deg: 0.0
  ambiguities: 0
