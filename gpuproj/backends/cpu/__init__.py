"""Private: the backend on NumPy, SciPy and Numba."""
