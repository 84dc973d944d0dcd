_target_: torchstap.BasisPursuit
epsilon: 1.0e-3
max_iter: 500
tol: 1.0e-4
