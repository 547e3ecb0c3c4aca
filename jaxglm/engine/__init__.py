"""Estimation on arrays: row kernels, the solver, and refits."""
