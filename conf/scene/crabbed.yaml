# The same flight in a crosswind.
defaults: [side_looking, _self_]
flight: {crab_deg: 20.0}
