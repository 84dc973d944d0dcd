# @package _global_
# The paper's study 3: Pd against SNR for every method, with and without errors.
compare: [optimum, amf_pc, smi, d3ls, iaa, bp, adm, jie_adm, jie_adm_amf, sbl_amf]
cases:
  no errors: {scene: {gain_error: 0, phase_error: 0}}
  errors 0.1: {scene: {gain_error: 0.1, phase_error: 0.1}}
study:
  probes:
    - {doppler: 0.36, snr_db: [-13, -11, -9, -6, 1, 10], null_band: [0.22, 0.5]}
