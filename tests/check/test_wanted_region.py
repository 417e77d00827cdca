"""The check of a general matrix covers all of the wanted region, or says that it has not."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import FORMS, as_form, check_general, disguised, shuffled, wanted

from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import ConvergenceWarning, eigs_near

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)


def lossy_chain(n, seed):
    diagonal = np.random.default_rng(seed).random(n) + 1j * np.arange(n)
    hops = np.full(n - 1, 0.5j)
    return sp.diags_array([hops, diagonal, hops], offsets=[-1, 0, 1], format="csr")


def local_spectrum(matrix, width=60, rim=20):
    """The eigenvalues of a lossy chain, from overlapping stretches of it."""
    parts = []
    for first in range(0, matrix.shape[0], width):
        rows = slice(max(0, first - rim), first + width + rim)
        values = np.linalg.eigvals(matrix[rows, rows].toarray())
        low = first - 0.5 if first else -np.inf
        high = first + width - 0.5 if first + width < matrix.shape[0] else np.inf
        parts.append(values[(low < values.imag) & (values.imag <= high)])
    return np.hstack(parts)


def with_rotation(n):
    matrix = morgan(n, 0.1).tolil()
    matrix[32, 33], matrix[33, 32] = 1, -1
    return matrix.tocsr()


def with_hidden(value, n=1500):
    """Beside a ladder from 1 to n, a block with a diagonal of n / 2 whose eigenvalue is `value`."""
    offset = value - n / 2
    block = [[n / 2, offset], [offset, n / 2]]
    ladder = sp.diags_array(np.arange(1.0, n + 1) * (1 + 0.01j))
    return shuffled(sp.block_diag([disguised(ladder), block]))[0]


@every_form
@pytest.mark.parametrize("seed", range(4))
def test_the_least_damped_mode_of_a_lossy_chain(seed, form):
    matrix = lossy_chain(200, seed)
    values = np.linalg.eigvals(matrix.toarray())
    result = eigs_near(as_form(matrix, form), 1)
    check_general(matrix, result, [values[values.real.argmin()]])
    assert result.checked == "proved"


@pytest.mark.parametrize(("which", "sign", "k"), [("SR", 1, 1), ("LR", -1, 4)])
def test_a_long_stored_chain_is_counted_stretch_by_stretch(which, sign, k):
    matrix = lossy_chain(2500, 0)
    values = local_spectrum(matrix)
    result = eigs_near(matrix, k, which=which)
    check_general(matrix, result, values[np.argsort(sign * values.real)[:k]])
    assert result.checked == "proved" and "dense" not in result.method


def test_a_long_opaque_chain_is_unchecked_and_soon_says_so():
    matrix = lossy_chain(2500, 0)
    with pytest.warns(ConvergenceWarning, match="unchecked"):
        result = eigs_near(opaque(matrix), 2, diag=matrix.diagonal())
    assert result.checked == "unchecked" and result.matvecs < 500


@pytest.mark.parametrize(("form", "n"), [("stored", 65), ("opaque", 65), ("stored", 5000)])
def test_a_conjugate_pair_in_the_middle_of_a_real_spectrum(form, n):
    values = np.linalg.eigvals(with_rotation(65).toarray())
    result = eigs_near(as_form(with_rotation(n), form), 2, which="LI")
    check_general(with_rotation(n), result, values[values.imag != 0])
    assert result.checked == "proved"


@every_form
@pytest.mark.parametrize(
    ("target", "value"),
    [
        ({"which": "SR"}, 1.9 + 300j),
        ({"which": "LR"}, 1499.1 - 40j),
        ({"which": "LM"}, 750 + 1400j),
        ({"which": "LI"}, 750 + 14.995j),
        ({"sigma": 100.2 + 1j}, 99.5 + 0.8j),
    ],
    ids=str,
)
def test_an_eigenvalue_anywhere_in_the_region_is_found_or_the_user_is_told(target, value, form):
    matrix = with_hidden(value)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = eigs_near(as_form(matrix, form), 2, diag=matrix.diagonal(), **target)
    if target.get("which") == "LI" and form == "opaque":  # the ladder runs along this edge
        assert result.checked == "unchecked" and len(caught) == 1
    else:
        assert abs(result.eigenvalues - value).min() < 1e-6
        assert result.checked != "unchecked" and not caught


@pytest.mark.parametrize("target", [{}, {"which": "LM"}, {"sigma": 700.3}], ids=str)
def test_the_search_is_in_proportion_to_the_solve(target):
    matrix = sp.csr_array(morgan(20_000, 0.3) + 0.1 * sp.eye_array(20_000, k=2))
    bare, searched = (
        eigs_near(opaque(matrix), 4, diag=matrix.diagonal(), verify=verify, **target)
        for verify in (False, None)
    )
    assert searched.checked == "searched" and searched.matvecs < bare.matvecs + 60
    stored = eigs_near(matrix, 4, **target)
    assert stored.checked == "proved"
    assert_allclose(stored.eigenvalues, searched.eigenvalues, atol=1e-8)


def stiff_oscillator(n=500):
    """Diffusion that is 10^4 times faster than the growth, and a slow second field."""
    laplacian = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * 0.01 * n**2
    unit = sp.eye_array(n)
    return sp.csr_array(
        sp.kron(laplacian, [[1, 9], [0, 0]]) / 10 + sp.kron(unit, [[6, 0], [0.5, -0.5]])
    )


def oscillator_spectrum(n=500):
    modes = -0.004 * n**2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    blocks = modes[:, None, None] * np.array([[1, 9], [0, 0]]) + [[6, 0], [0.5, -0.5]]
    return np.linalg.eigvals(blocks).ravel()


def test_the_check_of_a_stiff_matrix_takes_few_products():
    matrix, values = stiff_oscillator(), oscillator_spectrum()
    result = eigs_near(matrix, 6, which="LR")
    check_general(matrix, result, values[np.argsort(-values.real)[:6]])
    assert result.checked != "unchecked" and result.matvecs < 1000


@pytest.mark.parametrize("scale", [1e5, 1e-5])
def test_unknowns_in_other_units_keep_their_eigenvalues(scale):
    units = sp.diags_array(np.tile([1, scale], 200))
    matrix, values = units @ stiff_oscillator(200) @ units.power(-1), oscillator_spectrum(200)
    result = eigs_near(sp.csr_array(matrix), 6, sigma=0)
    assert_allclose(np.sort(abs(result.eigenvalues)), np.sort(abs(values))[:6], rtol=1e-6)


def rate_chain(n, back):
    """Deaths at the rate m and births at `back` times that; and the spectrum, by symmetrising."""
    deaths = np.arange(1.0, n)
    diagonal = -np.append(0, deaths) - np.append(back * deaths, 0)
    matrix = sp.diags_array([back * deaths, diagonal, deaths], offsets=[-1, 0, 1])
    return matrix, scipy.linalg.eigvalsh_tridiagonal(diagonal, back**0.5 * deaths)


@pytest.mark.parametrize("wall", [1e12, 1e20])
@pytest.mark.parametrize(("back", "sigma"), [(0.01, -23.04), (0.1, -36.5), (0.1, -59.9)])
def test_a_wall_beside_a_chain_that_is_far_from_normal(back, sigma, wall):
    matrix, values = rate_chain(90, back)
    result = eigs_near(sp.csr_array(sp.block_diag([matrix, [[wall]]])), 2, sigma=sigma)
    assert_allclose(result.eigenvalues, wanted(values, 2, sigma=sigma), atol=1e-6)


@pytest.mark.parametrize("verify", [None, False])
@pytest.mark.parametrize("sigma", [-9.91, -25.06, -45.3])
def test_a_small_residual_does_not_make_a_false_eigenvalue_pass(sigma, verify):
    matrix, values = rate_chain(91, 0.01)
    matrix = sp.csr_array(sp.block_diag([matrix, sp.diags_array(-300.0 - np.arange(3000))]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = eigs_near(matrix, 1, sigma=sigma, verify=verify, strict=False)
    told = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    assert told or abs(result.eigenvalues - wanted(values, 1, sigma=sigma)).max() < 3e-5
