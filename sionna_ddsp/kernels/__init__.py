"""The only code that imports Numba: the LDPC iterations, for NumPy arrays on the CPU."""
