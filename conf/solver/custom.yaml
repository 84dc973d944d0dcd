_target_: ???  # any Solver that needs no weights; add its arguments with +solver.KEY=VALUE
