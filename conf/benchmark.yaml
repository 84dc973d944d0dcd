defaults:
  - folders
  - _self_
  - solver: null  # yours; null scores the shipped ones alone
  - override hydra/job_logging: none

# The scenes, the seeds and the measures are fixed, so there are no keys for them.
command: benchmark
name: null  # of your solver in the tables; null is that of its class
compare: [unrolled_sbl, sbl, joint, base, jie_adm]  # also adm and iaa
version: 1  # 2 adds a long CPI, and a scene with all troubles at once
size: full  # quick has a tenth of the trials
device: cpu
progress: true
