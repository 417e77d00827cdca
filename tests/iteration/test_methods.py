"""Each method alone, and the results of the paper."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal
from support import DTYPES, check, morgan_spectrum, spectrum, true_residuals

from bench_vs_primme.problems import morgan, opaque, scattered, water_fci
from ipt_sparse import NoConvergence, eigsh_near
from ipt_sparse._iteration.ritz import Ritz

METHODS = ["picard", "acx", "anderson", "ritz"]


def two_level(eps):
    return np.array([[0, eps], [eps, 1.0]])


@pytest.mark.parametrize("model_space", [0, 8, None])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_runs_alone(method, model_space):
    matrix = scattered(600, eps=0.3, c=60)
    result = eigsh_near(matrix, 3, method=method, model_space=model_space, tol=1e-10)
    check(matrix, result, spectrum(matrix)[:3])
    assert result.method == method


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_each_method_keeps_the_precision(method, dtype):
    matrix = morgan(2000, 0.2).astype(dtype)
    if matrix.dtype.kind == "c":
        phases = np.exp(1j * np.arange(2000.0) ** 2)
        matrix = matrix.multiply(phases[:, None]).multiply(phases.conj()).tocsr().astype(dtype)
    result = eigsh_near(matrix, 4, method=method, model_space=0)
    check(matrix, result, morgan_spectrum(2000, 4, 0.2))
    assert result.eigenvectors.dtype == dtype
    assert result.eigenvalues.dtype == np.finfo(dtype).dtype


@pytest.mark.parametrize("method", METHODS)
def test_each_method_reaches_interior_states(method):
    matrix = morgan(3000, 0.2)
    result = eigsh_near(opaque(matrix), 3, sigma=1500.2, method=method, diag=matrix.diagonal())
    check(matrix, result, [1499, 1500, 1501])


def test_acx_solves_morgan_in_thirty_products():
    matrix = morgan(5000)
    op = opaque(matrix)
    result = eigsh_near(op, 1, method="acx", model_space=0, tol=1e-9, diag=matrix.diagonal())
    check(matrix, result, morgan_spectrum(5000, 1))
    assert op.columns <= 30


def test_acx_solves_water_in_thirty_products():
    pytest.importorskip("pyscf")
    matrix = water_fci()
    op = opaque(matrix)
    result = eigsh_near(op, 1, method="acx", model_space=0, tol=1e-9, diag=matrix.diagonal())
    check(matrix, result, spectrum(matrix)[:1])
    assert op.columns <= 30


def test_picard_converges_inside_the_two_level_domain():
    result = eigsh_near(two_level(0.8), 1, method="picard", model_space=0)
    check(two_level(0.8), result, [0.5 - np.sqrt(0.25 + 0.8**2)])
    assert result.method == "picard"


def test_picard_fails_outside_the_two_level_domain():
    with pytest.raises(NoConvergence) as caught:
        eigsh_near(two_level(0.9), 1, method="picard", model_space=0)
    assert caught.value.result.method == "picard"


@pytest.mark.parametrize("method", ["auto", "acx", "anderson"])
def test_acceleration_widens_the_two_level_domain(method):
    result = eigsh_near(two_level(0.9), 1, method=method, model_space=0)
    check(two_level(0.9), result, [0.5 - np.sqrt(0.25 + 0.9**2)])


def test_bare_picard_is_the_map_of_the_paper():
    matrix = morgan(200, 0.3).toarray()
    diagonal = matrix.diagonal()
    delta = matrix - np.diag(diagonal)
    inverse_gaps = np.concatenate([[0], 1 / (diagonal[0] - diagonal[1:])])
    z = start = np.eye(200)[0]
    residuals = []
    for _ in range(6):
        residuals.append(np.linalg.norm(matrix @ z - (matrix @ z)[0] * z) / np.linalg.norm(z))
        z = start + inverse_gaps * (delta @ z - z * (delta @ z)[0])
    result = eigsh_near(matrix, 1, method="picard", model_space=0)
    # The solver may take the Rayleigh quotient, whose residual is a little smaller.
    reported = [sweep.residual_norms[0] for sweep in result.history[:6]]
    np.testing.assert_allclose(reported, residuals, rtol=0.1)


def test_accelerators_need_fewer_products_than_picard():
    products = {
        method: eigsh_near(morgan(2000, 0.6), 1, method=method, model_space=0).matvecs
        for method in METHODS
    }
    assert max(products["acx"], products["anderson"], products["ritz"]) < products["picard"]


def test_the_safeguard_rescues_what_the_map_cannot_solve():
    matrix = morgan(2000, 20.0)
    with pytest.raises(NoConvergence):
        eigsh_near(matrix, 1, method="picard", model_space=0)
    check(matrix, eigsh_near(matrix, 2, model_space=2), morgan_spectrum(2000, 2, 20.0))


@pytest.mark.no_sweeps
def test_a_dense_solve_is_named():
    assert eigsh_near(morgan(30), 3, model_space=30).method == "dense"
    assert "dense" not in eigsh_near(morgan(5000), 3).method


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-12])
def test_tol_bounds_the_true_residual(tol):
    matrix = scattered(3000, eps=0.3)
    result = eigsh_near(matrix, 5, tol=tol)
    assert result.tol == tol
    assert true_residuals(matrix, result).max() <= tol


@pytest.mark.parametrize("seed", range(16, 24))
def test_the_basis_stays_orthonormal_in_single_precision(seed):
    """A Jahn-Teller model, with degenerate levels, from a random start."""
    lowering, same = np.diag(np.sqrt(np.arange(1, 6)), 1), np.eye(6)
    number, x = lowering.T @ lowering, lowering + lowering.T
    matrix = np.kron(np.eye(2), np.kron(number, same) + np.kron(same, number))
    matrix += 0.02 * np.kron(np.diag([1, -1]), np.kron(x, same))
    matrix += 0.02 * np.kron(np.eye(2)[::-1], np.kron(same, x))
    matrix = sp.csr_array(np.kron(matrix, np.eye(2)), dtype=np.float32)
    start = np.random.default_rng(seed).normal(size=(144, 20))
    result = eigsh_near(matrix, 20, which="LA", model_space=23, v0=start)
    check(matrix, result, spectrum(matrix)[-20:])


def test_the_basis_keeps_its_locked_columns_through_many_restarts(monkeypatch):
    """Eight deep levels converge at once, and a slow band takes hundreds of sweeps."""
    errors, restart, n = [], Ritz._restart, 2000

    def checked(self, room):
        restart(self, room)
        rebuilt = self._problem.op.backend.mix(self._columns, self._basis[: self._size])
        errors.append(float(abs(rebuilt - self._block.vectors).max()))

    monkeypatch.setattr(Ritz, "_restart", checked)
    diagonal = 2 + 2e-5 * np.arange(n)
    diagonal[np.random.default_rng(0).choice(n, 8, replace=False)] = -10 - 3 * np.arange(8)
    matrix = sp.diags_array([diagonal, -np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1, -1])
    result = eigsh_near(opaque(matrix), 11, diag=diagonal, model_space=15, verify=False)
    check(matrix, result, eigvalsh_tridiagonal(diagonal, -np.ones(n - 1))[:11])
    assert len(errors) > 10 and max(errors) < 1e-13
