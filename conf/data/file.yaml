defaults:
  - override /radar@_global_.radar: from_file

source: file
path: ???  # a file, a folder, a glob, or a list of those
cpis: null  # [first, last], counted from 0
targets: null  # for train and evaluate: a table with the columns cpi, range_cell, doppler and spatial
look: null  # the look direction, if the data have one; null searches all angles
variable: null  # a name, or [I, Q]
axes: null  # in the file's order: range, pulse or doppler, element, and if present cpi and iq
noise_power: null  # per element and pulse, after compression; null estimates it
zero_level: null  # of unsigned samples, such as 32768
flip_doppler: false
flip_spatial: false
max_gb: 8.0

# For interleaved I and Q without a header.
raw:
  shape: null  # in complex samples, last axis fastest
  dtype: null  # int8, int16, int32, float16, float32 or float64
  byte_order: null  # little or big
  offset: 0  # bytes to skip

# For pulse compression: a replica in a file, or a chirp.
pulse:
  path: null
  variable: null
  bandwidth: null  # Hz; negative sweeps down
  duration: null  # s
  sample_rate: null  # Hz
