# Two barrage jammers.
defaults: [paper, _self_]
jammers: [{spatial: -0.21, jnr_db: 30.0}, {spatial: 0.33, jnr_db: 30.0}]
