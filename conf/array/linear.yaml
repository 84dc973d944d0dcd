# A line along x.
kind: linear
elements: 10  # their number, or their places in spacings, such as [0,1,4,6]
spacing: null  # half a wavelength
unit: wavelengths  # or metres
azimuth_deg: null  # [low, high] limits of where echoes can come from
elevation_deg: null  # likewise; one value is a ring
