# Element positions, from a text table with the columns x, y and z, or from any array file.
kind: file
path: ???
variable: null
unit: null  # wavelengths, metres, centimetres, millimetres or inches, unless the header says it
azimuth_deg: null  # [low, high] limits of where echoes can come from
elevation_deg: null  # likewise; one value is a ring
