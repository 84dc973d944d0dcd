# @package _global_
# The study few_cells on flights, where the training cells' ridges differ from that of the cell under test.
defaults:
  - /scene@scenes.side_looking: side_looking
  - /scene@scenes.crabbed: crabbed
  - /scene@scenes.forward_looking: forward_looking
  - /scene@scenes.ambiguous: ambiguous
  - override /study: few_cells

compare: [unrolled_sbl_amf, sbl_amf]
seed: 7
cases:
  side_looking: {scene: '${scenes.side_looking}'}
  crabbed: {scene: '${scenes.crabbed}'}
  forward_looking: {scene: '${scenes.forward_looking}'}
  ambiguous: {scene: '${scenes.ambiguous}'}
sizes:
  quick: {trials: 3}
  full: {trials: 50}
