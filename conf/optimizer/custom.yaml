_target_: ???  # any torch optimiser; add its arguments with +optimizer.KEY=VALUE
