"""Where work on long vectors runs: NumPy, our kernels, CuPy or MPI."""
