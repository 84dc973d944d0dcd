# @package _global_
# The paper's study 4: JIE-ADM against ADMT at six error levels.
compare: [admt, jie_adm]
cases:
  no errors: {scene: {gain_error: 0, phase_error: 0}}
  errors 0.025: {scene: {gain_error: 0.025, phase_error: 0.025}}
  errors 0.05: {scene: {gain_error: 0.05, phase_error: 0.05}}
  errors 0.1: {scene: {gain_error: 0.1, phase_error: 0.1}}
  errors 0.15: {scene: {gain_error: 0.15, phase_error: 0.15}}
  errors 0.2: {scene: {gain_error: 0.2, phase_error: 0.2}}
study:
  probes:
    - {doppler: 0.36, snr_db: [-11, -9, -6], null_band: [0.22, 0.5]}
