"""The GPU kernel of JIE-ADM, in Triton: a copy of `step` that takes one launch, held to it by tests.

`products` multiplies matrices tile by tile, `snapshots` and `profiles` hold the two halves of an iteration,
`program` joins them, and `launch` allocates and repeats it. `trial` decides whether the default backend takes it.
Only `trial` can be imported without Triton.
"""
