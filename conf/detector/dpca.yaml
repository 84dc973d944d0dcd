_target_: torchstap.DPCA
training_cells: null  # from the size of the cube
guard_cells: 6
spatial: ${look}
pfa: null  # under one false row in the cube
threshold_db: null
memory_gb: 2.0
adaptive: true
pulses: 3
slope: null  # for adaptive=false; null estimates it
taper_db: null
loading: 3.0
tail: null  # from the cube
