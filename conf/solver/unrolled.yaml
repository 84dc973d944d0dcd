_target_: torchstap.UnrolledJIEADM.pretrained
name: base  # base, joint (with detector=amf), or the path of weights or of a checkpoint
backend: auto
