defaults:
  - common
  - _self_
  - radar: paper
  - array: default
  - scene: paper
  - data: null  # for study=measured
  - solver: jie_adm
  - detector: median_cfar
  - study: detection
  - methods
  - experiment: null
  - override hydra/job_logging: none

command: evaluate
device: cpu
look: ${oc.select:data.look,0.0}
compare: null  # names from methods.yaml, weights files or training runs; null runs `solver` with `detector`
classes: []  # your own, as module.Class, for the weights in compare
cases: {}  # by name, changes to scene, radar, array, dictionary, training_cells and range_cell

# What a sweeper minimises, for the first method: a column of the tables, -COLUMN to maximise it, or a list of such.
objective: null  # null is the study's own

size: quick
sizes:  # slow_trials caps both kinds of trial for the methods marked slow
  quick: {trials: 20, threshold_trials: 20, slow_trials: 2}
  full: {trials: 500, threshold_trials: 350, slow_trials: 40}

# This job takes every `shards`-th block of trials, from number `shard` on.
shards: 1
shard: 0
