defaults: [base, _self_]
learn: [beta, tau, rho, dual_step, relaxation, momentum]
joint: true
per_snapshot: true
