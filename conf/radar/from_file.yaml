# Whatever the file states. Give carrier, prf and spacing for m/s and degrees, and the two ranges for metres.
pulses: null
elements: null
carrier: null
prf: null  # one, a list that repeats from CPI 0 on, or the name of a variable in each file
spacing: null
speed: null
height: null
first_range: null
range_spacing: null
doppler_sign: null
