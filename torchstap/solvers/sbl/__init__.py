"""Sparse Bayesian learning, exact and unrolled: one `likelihood`, and one `step` on it."""
