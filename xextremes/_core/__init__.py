"""Arithmetic on plain arrays: NumPy, SciPy and Numba only."""
