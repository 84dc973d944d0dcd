defaults:
  - override /radar@_global_.radar: from_file

source: mountaintop
path: ${oc.env:TORCHSTAP_DATA,.}/t38pre01v1_cpi_6.mat
cpis: null  # as for data=file
targets: null  # likewise; in a study, null is the test target of this one CPI
look: 0.117  # the transmit beam, from the data sheet
noise_power: null  # null is the data sheet's 48 dB
