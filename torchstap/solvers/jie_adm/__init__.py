"""JIE-ADM, exact and unrolled.

- `real_step` is one iteration as a pure function, and `iteration` the loop around it. They are the plain reference.
- `solver` and `unrolled` say where the parameters come from.
- `cpu` and `gpu` each hold a kernel with its backward pass, which tests hold to that reference. `backends` chooses.
"""
