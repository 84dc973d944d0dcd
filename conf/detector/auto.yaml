_target_: torchstap.AutoAMF
training_cells: null  # from the size of the cube
guard_cells: 6
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: 2.0
order: null  # chosen from the data
calibrate_pulses: true
tail: null  # from the cube
follow_range: true
following_cells: null  # at most 96
following_guard_cells: 0
learn_dictionary: true
