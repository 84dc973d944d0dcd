_target_: torchstap.UnrolledSBL.pretrained
name: unrolled_sbl  # or the path of weights or of a checkpoint
terms: [gains, coupling, positions, pulse_phases]
