"""Which cells may train the filters. `screen` runs these steps, and each has its module.

1. `censoring` marks the cells that hold a strong return.
2. `cues` proposes a Doppler and an angle at which a target may lie in many cells, as its range sidelobes do.
3. `deflation` learns its *signature*, the space-time snapshot that it gives through this array.
4. `pursuit` rejects those that are clutter. A *candidate* is one signature with an amplitude in each range cell.
5. `range_profile` finds a candidate's peak cells, which hold the targets. The rest is range sidelobes.
6. `gathering` collects the sidelobes, to be subtracted, and the peak cells, to be kept out of the training.
"""
