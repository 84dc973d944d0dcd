_target_: torchstap.UnrolledJIEADM
layers: 20
beta: 0.05
rho: 0.01
tau: 0.99
learn: [beta, rho, tau, dual_step, relaxation, momentum]
tied: false
joint: false
rms: 30.0
per_snapshot: true
capped: true
adaptive: true
checkpointing: false
backend: null  # null is auto, but compiles a run of 1,500 steps or more that the CPU kernel cannot serve
