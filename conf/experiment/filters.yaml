# @package _global_
# SINR loss and improvement factor against Doppler, the spectra, the adapted pattern and the eigenspectrum.
defaults:
  - override /study: filters

compare: [optimum, smi, jie_adm_amf, joint_amf, sbl_amf]
sizes:
  quick: {trials: 10}
  full: {trials: 50}
