# Where every command that makes something puts it. The tag is random, so a default folder is always new.
hydra:
  job:
    name: ${command}
  run:
    dir: outputs/${command}/${now:%Y-%m-%d_%H-%M-%S}_${run_tag:}
  sweep:
    dir: multirun/${command}/${now:%Y-%m-%d_%H-%M-%S}_${run_tag:}
  output_subdir: null  # .hydra is written once the folder has been checked
  callbacks:
    sweep_folder:
      _target_: torchstap.cli.sweeps.SweepFolder
