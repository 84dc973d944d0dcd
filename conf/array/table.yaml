# Measured steering vectors.
kind: table
path: ???
variable: null  # the steering vectors' name in an array file
azimuth: null  # the name of their azimuths in degrees, unless that is azimuth_deg
elevation: null  # likewise
positions: {path: null, variable: null}  # as for array=file; by default they are fitted
unit: null  # of the positions
azimuth_deg: null  # limits in place of the table's own
elevation_deg: null
