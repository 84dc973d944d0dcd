# Every flaw of the array, with a transmit beam, a jammer and wind.
defaults: [all_flaws, _self_]
clutter: {cnr_db: 45.0, motion: 0.25, transmit_elements: 8}
jammers:
  - {spatial: 0.25, jnr_db: 35.0}
