"""Private: the backend on NumPy, SciPy and our compiled kernels."""
