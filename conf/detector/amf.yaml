_target_: torchstap.AMF
training_cells: 10
guard_cells: 6
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: 2.0
tail: 0.02
flight: null  # if known: the keys of a scene's flight, or '${scene.flight}'
