defaults:
  - override /radar@_global_.radar: from_file

source: mountaintop
path: ${oc.env:TORCHSTAP_DATA,.}/t38pre01v1_cpi_6.mat
cpis: null  # as for data=file
targets: null  # likewise; in a study, the file named above brings its test target
look: 0.117  # the transmit beam, from the data sheet
noise_power: null  # null is the data sheet's 48 dB
