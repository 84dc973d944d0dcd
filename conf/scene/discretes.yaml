# Strong point clutter in one range cell in ten.
defaults: [paper, _self_]
discretes: {rate: 0.1}
