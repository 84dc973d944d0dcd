_target_: torchstap.SBL
calibrate: true
max_iter: 10
estimate_noise: false
sparsity: 3.0
refine: 3
