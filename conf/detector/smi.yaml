_target_: torchstap.SampleMatrixAMF
training_cells: 10
guard_cells: 6
spatial: ${look}
directions: null  # [[azimuth_deg, elevation_deg], ...] in place of spatial
pfa: 1.0e-3
threshold_db: null
memory_gb: 2.0
loading: 10.0
