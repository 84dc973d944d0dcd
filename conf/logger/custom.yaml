_target_: ???  # any Lightning logger; its save_dir is the run's folder unless you give one
