_target_: torchstap.training.DetectionLoss
detector: null  # null is the AMF for a joint solver, and else the median CFAR; or {_target_: torchstap.AMF}
snr_db: 20.0  # of the planted targets, summed over pulses and elements
spatial: ${data.look}  # where they lie in measured cells
