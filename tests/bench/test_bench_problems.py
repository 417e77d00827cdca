"""The test matrices are what their definitions say."""

from functools import reduce

import numpy as np
import pytest

from bench_vs_primme import problems


def on_sites(operators, sites, levels):
    return reduce(np.kron, [operators.get(site, np.eye(levels)) for site in range(sites)])


def test_morgan():
    assert problems.morgan(3).toarray().tolist() == [[1, 0.5, 0], [0.5, 2, 0.5], [0, 0.5, 3]]


@pytest.mark.parametrize("symmetric", [True, False])
def test_scattered(symmetric):
    matrix = problems.scattered(3000, symmetric=symmetric)
    couplings = matrix.data[matrix.data != matrix.data.round()]
    assert np.array_equal(np.sort(matrix.diagonal()), np.arange(1, 3001))
    assert couplings.size / 3000 == pytest.approx(20, rel=0.03)
    assert couplings.std() == pytest.approx(0.1, rel=0.03)
    assert ((matrix != matrix.T).nnz == 0) == symmetric
    assert matrix.indices.dtype == np.int32
    assert (matrix != problems.scattered(3000, symmetric=symmetric)).nnz == 0


def test_transmons_and_their_computational_states():
    matrix = problems.transmons(3, 0.02).toarray()
    x = np.diag([1, 2**0.5], 1) + np.diag([1, 2**0.5], -1)
    bonds = on_sites({0: x, 1: x}, 3, 3) + on_sites({1: x, 2: x}, 3, 3)
    energies = np.diag(matrix)
    assert np.allclose(matrix - np.diag(energies), 0.02 * bonds)
    assert energies[[9, 3, 1]] == pytest.approx([5, 5.3, 5.6], abs=0.06)
    assert energies[2] == pytest.approx(2 * energies[1] - 0.25)
    assert problems.computational_states(3).tolist() == [0, 1, 3, 4, 9, 10, 12, 13]


def test_ising_has_the_spectrum_of_its_pauli_form():
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    fields = np.random.default_rng(0).uniform(-1, 1, 4)
    expected = -sum(on_sites({i: z, i + 1: z}, 4, 2) for i in range(3))
    expected -= sum(on_sites({i: fields[i] * z + 0.3 * x}, 4, 2) for i in range(4))
    found = np.linalg.eigvalsh(problems.ising(4).toarray())
    assert np.allclose(found, np.linalg.eigvalsh(expected))


def test_laplacian_has_the_known_spectrum():
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 6) / 6)
    found = np.linalg.eigvalsh(problems.laplacian_2d(5).toarray())
    assert np.allclose(found, np.sort(np.add.outer(line, line).ravel()))


def test_water_has_the_energy_of_stock_pyscf():
    pyscf = pytest.importorskip("pyscf")
    field = pyscf.M(atom=problems.WATER, basis="sto-3g", verbose=0).RHF().run()
    energy = pytest.importorskip("pyscf.fci").FCI(field).kernel()[0]
    assert np.linalg.eigvalsh(problems.water_fci().toarray())[0] == pytest.approx(energy, abs=1e-8)


def test_opaque_counts_every_column():
    matrix = problems.dense(6)
    operator = problems.opaque(matrix)
    assert np.allclose(operator @ np.eye(6), matrix)
    assert np.allclose(operator @ np.ones(6), matrix.sum(axis=1))
    assert operator.columns == 7
