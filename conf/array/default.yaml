# The array that the cube or the dictionary holds, or else a uniform line with radar.spacing.
kind: default
