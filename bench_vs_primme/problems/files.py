"""Matrices from files in Matrix Market's or PETSc's binary format, gzipped or not."""

from __future__ import annotations

import gzip
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from .operators import tidy

SUFFIXES = (".mtx", ".mtx.gz", ".petsc", ".petsc.gz")
_PETSC_MATRIX = 1211216


def matrix_files(folder: Path) -> dict[str, Path]:
    """The files in the folder that `read_matrix` reads, by their names."""
    return {path.name: path for path in sorted(folder.iterdir()) if path.name.endswith(SUFFIXES)}


def read_matrix(path: Path) -> sp.csr_array:
    """The matrix in double precision. A pattern has ones for its entries."""
    if path.name.removesuffix(".gz").endswith(".mtx"):
        matrix = scipy.io.mmread(path)
    else:
        data = path.read_bytes()
        matrix = _petsc(gzip.decompress(data) if path.suffix == ".gz" else data)
    return tidy(matrix.astype(np.result_type(matrix.dtype, float)))


def _petsc(data: bytes) -> sp.coo_array:
    """Big-endian: a header, the length of each row, the columns, and real or complex values."""
    mark, rows, columns, count = map(int, np.frombuffer(data, ">i4", 4))
    start = 4 * (4 + rows + count)
    dtype = {8 * count: ">f8", 16 * count: ">c16"}.get(len(data) - start)
    if mark != _PETSC_MATRIX or dtype is None:
        raise ValueError("it is not one sparse PETSc matrix of doubles, with 32-bit indices")
    lengths, places = np.split(np.frombuffer(data, ">i4", rows + count, 16).astype(int), [rows])
    values = np.frombuffer(data, dtype, count, start).astype(dtype[1:])
    return sp.coo_array((values, (np.repeat(np.arange(rows), lengths), places)), (rows, columns))
