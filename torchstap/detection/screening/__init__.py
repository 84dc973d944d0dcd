"""Which cells may train the filters. `screen` runs these steps, and each has its module.

1. `censoring` marks the cells that hold a strong return.
2. `cues` proposes a Doppler and an angle at which a target may lie in many cells, as its range sidelobes do.
3. `deflation` learns its *signature*, the space-time snapshot that it gives through this array. `pursuit` rejects
   those that are clutter. The rest are *lines*: a signature, with its amplitude in every range cell.
4. `profile` finds a line's peaks along range. Their cells are the targets' *homes*, and the rest is *spill*.
5. `gathering` collects the spill, to be subtracted, and the homes, to be kept out of the training.
"""
