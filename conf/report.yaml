defaults:
  - _self_
  - override hydra/job_logging: none

command: report
folder: ???
out: null  # default: <folder>/report

hydra:
  output_subdir: null
  run:
    dir: .
