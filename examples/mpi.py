"""The lowest eigenvalues of a long tridiagonal matrix, with its rows spread over MPI ranks.

    pip install mpi4py mpich
    mpiexec -n 2 python examples/mpi.py [n]

The matrix is passed twice: as stored rows, and as an operator on local slices.
"""

import sys

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

from ipt_sparse import eigsh_near

comm = MPI.COMM_WORLD
n = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
first, end = n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size
diagonal, coupling = np.arange(first, end) + 1.0, 0.5

# Each rank builds its own rows only. Column numbers are global.
rows = sp.diags_array(diagonal, offsets=first, shape=(end - first, n))
rows += coupling * sp.eye_array(end - first, n, k=first - 1)
rows += coupling * sp.eye_array(end - first, n, k=first + 1)
stored = eigsh_near(rows, 4, comm=comm)


def matvec(x: np.ndarray) -> np.ndarray:
    """The local slice of the product. The operator fetches what it needs from other ranks."""
    below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
    padded = np.pad(x, 1)
    comm.Sendrecv(x[-1:], above, recvbuf=padded[:1], source=below)
    comm.Sendrecv(x[:1], below, recvbuf=padded[-1:], source=above)
    return diagonal * x + coupling * (padded[:-2] + padded[2:])


operator = LinearOperator((end - first, end - first), matvec, dtype=float)
matrix_free = eigsh_near(operator, 4, diag=diagonal, comm=comm)

if comm.rank == 0:
    print("stored rows:", stored.eigenvalues, "proved complete:", stored.complete)
    print("operator:   ", matrix_free.eigenvalues)
    print(f"rank 0 of {comm.size} holds eigenvector rows of shape {stored.eigenvectors.shape}")
