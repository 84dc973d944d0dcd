# Forward-looking, with a second range in each cell that is as strong as the first.
defaults: [forward_looking, _self_]
clutter: {spreading: 0.0}
flight: {ambiguities: 1}
