_target_: ???  # any Solver with parameters
