# A solver of your own, with the weights that torchstap train gave it.
_target_: ???  # module.Class.pretrained
name: ???  # the path of weights or of a checkpoint
