"""Private: the backend on CuPy."""
