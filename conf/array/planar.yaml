# A rectangle. The channels run along a row first.
kind: planar
columns: 4
rows: 3
spacing: null  # half a wavelength; or [between columns, between rows]
plane: xz  # upright, facing broadside; xy is level
unit: wavelengths  # or metres
azimuth_deg: null  # [low, high] limits of where echoes can come from
elevation_deg: null  # likewise; one value is a ring
