# An array in the nose, with a transmit beam.
defaults: [side_looking, _self_]
clutter: {transmit_elements: 8}
flight: {crab_deg: 90.0}
