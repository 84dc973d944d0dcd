# @package _global_
# For torchstap detect: JIE-ADM finds three targets in the paper's scene, at a Pfa that leaves no false row.
defaults:
  - override /detector: amf

detector: {pfa: 1.0e-7}
overview: true
