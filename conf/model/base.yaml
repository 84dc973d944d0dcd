_target_: torchstap.UnrolledJIEADM
layers: 20
beta: 0.05
rho: 0.01
tau: 0.99
learn: [beta, tau]
tied: false
joint: false
rms: 30.0
per_snapshot: false
checkpointing: false
