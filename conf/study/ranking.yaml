_target_: torchstap.evaluation.RankingStudy
trials: ${sizes.${size}.trials}
doppler: -0.3
snr_db: [-17, -12, -7, 1, 10, 20]
cells: 4
pfa: 1.0e-2
