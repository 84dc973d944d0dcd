# No detector is named: it is auto, or with a solver one that uses it. A key that is null keeps that detector's default.
training_cells: null
guard_cells: null
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: null
tail: null

# Without a solver.
order: null
calibrate_pulses: null
follow_range: null
following_cells: null
following_guard_cells: null
learn_dictionary: null

# With one.
flight: null
