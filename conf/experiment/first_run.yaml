# @package _global_
# For torchstap detect: JIE-ADM finds three targets in the paper's scene.
defaults:
  - override /solver: jie_adm

overview: true
