"""Failure is loud and early, and keeps the work done."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support import FORMS, as_form, check, morgan_spectrum, true_residuals

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import ConvergenceWarning, EigResult, NoConvergence, eigs_near, eigsh_near

MATRIX = morgan(3000)
LOWEST = morgan_spectrum(3000, 4)
SLOW = {"diag": MATRIX.diagonal(), "model_space": 4}


def check_partial(matrix, result, k):
    assert isinstance(result, EigResult)
    assert result.eigenvectors.shape == (matrix.shape[0], k)
    assert np.isfinite(result.eigenvalues).all()
    assert_allclose(np.linalg.norm(result.eigenvectors, axis=0), 1, atol=1e-5)
    assert not result.converged.all()
    assert result.complete is None
    assert (true_residuals(matrix, result)[result.converged] <= 1.01 * result.tol).all()


def failure(solve, *args, **arguments):
    with pytest.raises(NoConvergence) as caught:
        solve(*args, **arguments)
    return caught.value


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
@pytest.mark.parametrize("form", FORMS)
def test_maxiter_is_kept_and_explained(form, solve):
    error = failure(solve, as_form(MATRIX, form), 4, maxiter=3, **SLOW)
    check_partial(MATRIX, error.result, 4)
    assert error.result.iterations <= 3
    assert_allclose(error.result.residual_norms, true_residuals(MATRIX, error.result), rtol=1e-3)
    for words in ("of 4", "maxiter", "v0"):
        assert words in str(error)


def test_strict_false_warns_at_the_caller_and_returns_the_same():
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        result = eigsh_near(MATRIX, 4, maxiter=3, strict=False, **SLOW)
    assert [warning.filename for warning in caught] == [__file__]
    raised = failure(eigsh_near, MATRIX, 4, maxiter=3, **SLOW).result
    assert_array_equal(result.eigenvectors, raised.eigenvectors)


def test_converged_is_per_pair():
    matrix = MATRIX.tolil()
    matrix[0, 1] = matrix[1, 0] = 0
    error = failure(eigsh_near, matrix, indices=[50, 0], maxiter=2, model_space=0)
    assert error.result.converged.tolist() == [False, True]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-20), (np.float32, 1e-12)])
def test_a_tolerance_below_rounding_stops_early(dtype, tol, form):
    error = failure(eigsh_near, as_form(MATRIX.astype(dtype), form), 4, tol=tol)
    assert "rounding" in str(error)
    assert error.result.iterations < 100
    assert_allclose(error.result.eigenvalues, LOWEST, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", ["picard", "acx", "anderson"])
def test_a_diverging_map_gives_no_nan(method):
    matrix = scattered(500, eps=300.0)
    error = failure(eigsh_near, matrix, 3, method=method, model_space=0)
    check_partial(matrix, error.result, 3)
    assert error.result.method == method
    assert "auto" in str(error)


def test_the_error_can_be_pickled():
    error = failure(eigsh_near, MATRIX, 4, maxiter=2, **SLOW)
    copy = pickle.loads(pickle.dumps(error))
    assert str(copy) == str(error)
    assert_array_equal(copy.result.eigenvectors, error.result.eigenvectors)


@pytest.mark.parametrize("form", FORMS)
def test_resuming_saves_sweeps(form):
    cold = eigsh_near(as_form(MATRIX, form), 4, **SLOW)
    sweeps = 2 * cold.iterations // 3
    partial = failure(eigsh_near, as_form(MATRIX, form), 4, maxiter=sweeps, **SLOW).result
    resumed = eigsh_near(as_form(MATRIX, form), 4, v0=partial.eigenvectors, **SLOW)
    check(MATRIX, resumed, LOWEST)
    assert resumed.iterations < cold.iterations


@pytest.mark.parametrize("form", FORMS)
def test_ctrl_c_between_sweeps_keeps_the_state(form):
    def interrupt(sweep):
        if sweep.iteration == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(as_form(MATRIX, form), 4, callback=interrupt, **SLOW)
    partial = caught.value.result
    check_partial(MATRIX, partial, 4)
    assert_allclose(partial.eigenvalues, LOWEST, atol=1e-2)
    check(MATRIX, eigsh_near(as_form(MATRIX, form), 4, v0=partial.eigenvectors), LOWEST)


def breaking(after, effect):
    """An operator that is `MATRIX` for `after` products, and `effect` from then on."""
    counted = opaque(MATRIX)

    def matvec(x):
        return counted @ x if counted.columns < after else effect(x)

    return LinearOperator(MATRIX.shape, matvec, dtype=float)


@pytest.mark.parametrize("method", ["auto", "acx", "ritz"])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, OSError])
def test_an_exception_inside_a_product_keeps_the_state(kind, method):
    def fail(x):
        raise kind

    total = eigsh_near(opaque(MATRIX), 4, method=method, **SLOW).matvecs
    for after in (total // 2, 2 * total // 3, total - 3):
        with pytest.raises(kind) as caught:
            eigsh_near(breaking(after, fail), 4, method=method, **SLOW)
        partial = caught.value.result
        assert_allclose(partial.eigenvalues, LOWEST, atol=0.05)
        assert (true_residuals(MATRIX, partial)[partial.converged] <= partial.tol).all()
        check(MATRIX, eigsh_near(opaque(MATRIX), 4, v0=partial.eigenvectors), LOWEST)


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("after", [0, 10])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_product_that_turns_non_finite_is_named(bad, after, method):
    op = breaking(after, lambda x: np.full_like(x, bad))
    with pytest.raises(ValueError, match="(?i)finite|NaN"):
        eigsh_near(op, 4, method=method, **SLOW)


def test_a_noisy_product_is_not_called_converged():
    rng = np.random.default_rng(0)
    op = breaking(0, lambda x: MATRIX @ x + 1e-9 * rng.normal(size=x.shape))
    assert failure(eigsh_near, op, 4, tol=1e-10, **SLOW).result.iterations < 300
