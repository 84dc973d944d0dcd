"""The backward pass of the GPU kernel. Each file reverses its namesake in the folder above.

A *pull* is the gradient of the loss by a value. The pulls of an iteration lie in a `Layer` of their own:

- `proposed`: on α where the step starts;
- `profile`: on what is to shrink, if the CPI is `long`;
- `samples`: on λ/β, on the sum of the parts (as `GAP`), on Φα where the step starts (as `FIT`), and on the miss;
- `corrections`: the snapshot's part of the pull on t;
- `norms`: each tile's part of the pull on θ, and then the pull on ‖Δα‖²;
- `sums`: the snapshot's part of the pull on the change of t.
"""
