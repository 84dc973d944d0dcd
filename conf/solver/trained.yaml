# A solver of your own, with the weights that it was trained to.
_target_: torchstap.cli.build.trained
model: ???  # its class, as module.Class
path: ???  # weights, or a checkpoint
