# The clutter is weighted by a uniform transmit beam.
defaults: [paper, _self_]
clutter: {transmit_elements: 10}
