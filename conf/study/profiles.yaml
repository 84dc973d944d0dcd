_target_: torchstap.evaluation.ProfileStudy
trials: ${sizes.${size}.trials}
targets: [[-0.13, 0.2], [0.11, -3.8], [0.41, -3.8]]  # Doppler, SNR in dB
