_target_: torchstap.IAA
max_iter: 20
tol: 1.0e-4
