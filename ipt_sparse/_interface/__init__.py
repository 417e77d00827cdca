"""The two ends of a solve: start vectors and MPI input on the way in, results on the way out."""
