# No solver is named. A key that is set here, or a detector that needs a solver, takes JIE-ADM.
beta: null
rho: null
tau: null
tol: null
max_iter: null
backend: null
