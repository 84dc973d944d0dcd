# A circle. Level, it starts at broadside and goes on in rising azimuth.
kind: circular
elements: 12
radius: null  # neighbours half a wavelength apart
plane: xy
unit: wavelengths  # or metres
azimuth_deg: null  # [low, high] limits of where echoes can come from
elevation_deg: null  # likewise; one value is a ring
