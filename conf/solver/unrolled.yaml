_target_: torchstap.UnrolledJIEADM.pretrained
name: base  # base, joint, or the path of weights or of a checkpoint
backend: auto
