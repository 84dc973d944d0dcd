# The paper's side-looking radar. Units are SI.
pulses: 10
elements: 10
carrier: 1.24e9
prf: 1984.0
spacing: null  # half a wavelength
speed: 100.0
height: 3000.0
first_range: null
range_spacing: null
doppler_sign: 1
