"""Sparse shifted solves and graph searches on the host, and dense Sylvester solvers in JAX."""
