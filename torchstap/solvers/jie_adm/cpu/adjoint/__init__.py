"""The backward pass of the fused kernel, written by hand and held to autograd by tests.

It runs a problem again onto a `tape`, and then takes the iterations from last to first. The adjoint of an iteration
needs the same two transforms as the iteration itself, so those routines serve both.

`snapshots` and `profiles` reverse the routines of the same names, and `loop` calls them in order.
"""
