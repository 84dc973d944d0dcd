# @package _global_
model:
  _target_: ???  # any Solver with parameters; add its arguments with +model.KEY=VALUE

# Its weights may belong to one size of grid.
ranges: {size_spread: 1.0}
