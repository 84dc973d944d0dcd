_target_: torchstap.PostDopplerAMF
training_cells: null  # from the size of the cube
guard_cells: 6
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: 2.0
bins: 3
staggered: true
taper_db: null
loading: 3.0
tail: null  # from the cube
