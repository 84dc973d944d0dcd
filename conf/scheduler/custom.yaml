_target_: ???  # any torch scheduler, which moves on at every step; add its arguments with +scheduler.KEY=VALUE
