"""Where work on long vectors runs: NumPy, Numba, CuPy or MPI."""
