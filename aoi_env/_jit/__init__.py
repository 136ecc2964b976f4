"""How code is compiled with numba, cached, and given its random numbers."""
