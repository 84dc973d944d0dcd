_target_: torchstap.OptimumAMF
training_cells: 10
guard_cells: 6
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: 2.0
