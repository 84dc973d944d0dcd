_target_: torchstap.JIEADM
beta: 0.1
rho: 0.01
tau: 0.99
tol: 1.0e-4
max_iter: 500
backend: auto
