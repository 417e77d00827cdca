"""The lowest k of `dressed_states` where couplings, and not the diagonal, decide which they are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench_vs_primme.problems.operators import lowering, tensor_sum
from ipt_sparse import ConvergenceWarning, ProductOperator, dressed_states

pytestmark = pytest.mark.filterwarnings("error")
DOWN, N = lowering(2), np.diag([0.0, 1])


def lowest_sums(spectra, k):
    sums = np.zeros(1)
    for spectrum in spectra:
        sums = np.sort(np.add.outer(sums, spectrum).ravel())[:k]
    return sums


def chain(levels, hops, pairs, k):
    """Qubits in a row, and their k lowest levels. They are free fermions."""
    terms = [(level, {i: N}) for i, level in enumerate(levels)]
    for a in (DOWN, DOWN.T):
        terms += [(hop, {i: a, i + 1: a.T}) for i, hop in enumerate(hops)]
        terms += [(pair, {i: a, i + 1: a}) for i, pair in enumerate(pairs)]
    matrix = np.diag(levels) + np.diag(hops + pairs, 1) + np.diag(hops - pairs, -1)
    modes = np.linalg.svd(matrix, compute_uv=False)
    exact = (levels.sum() - modes.sum()) / 2 + lowest_sums([[0, mode] for mode in modes], k)
    return ProductOperator([2] * len(levels), terms), exact


@pytest.mark.parametrize(
    ("strong_hops", "strong_pairs", "k"),
    [
        ({398: 0.1}, {}, 2),
        ({398: 0.03}, {}, 2),
        (dict.fromkeys(range(370, 399), 0.025), {}, 3),
        ({398: 0.1}, {398: 0.1}, 2),
        ({340: 0.7, 360: 0.6, 397: 0.5, 398: 0.5}, {}, 8),
        ({340: 1.3, 360: 1.2, 380: 1.1}, {390: 0.4}, 4),
    ],
    ids=["pair", "weaker pair", "band", "xx", "several excited", "under the vacuum"],
)
def test_strong_links_high_in_a_long_chain(strong_hops, strong_pairs, k):
    hops, pairs = np.full(399, 1e-5), np.zeros(399)
    hops[list(strong_hops)] = list(strong_hops.values())
    pairs[list(strong_pairs)] = list(strong_pairs.values())
    op, exact = chain(1 + 0.05 * np.arange(400) / 400, hops, pairs, k)
    assert_allclose(dressed_states(op, k).eigenvalues, exact, rtol=0, atol=1e-7)


def random_cluster(rng, kind):
    """The dims and terms of a few sites, whose couplings are about as large as their gaps."""
    dims = [int(rng.integers(2, 4))] * int(rng.integers(3, 5))
    a = lowering(dims[0])
    n, x = a.T @ a, a + a.T
    factors = {
        "hops": (a, 1j * a.T),
        "pairs": (a, a),
        "xx": (x / 2, x),
        "displacements": (n, a),
        "conditional hops": (a, a.T, n),
    }[kind]
    terms = [(rng.uniform(1.1, 1.5), {i: n}) for i in range(len(dims))]
    for _ in range(4):
        coupling, sites = rng.uniform(0.2, 0.8), rng.permutation(len(dims)).tolist()
        own = dict(zip(sites, factors, strict=False))
        terms += [(coupling, own), (coupling, {i: f.conj().T for i, f in own.items()})]
    return dims, terms


@pytest.mark.parametrize("kind", ["hops", "pairs", "xx", "displacements", "conditional hops"])
@pytest.mark.parametrize("k", [1, 6])
def test_strong_clusters_among_many_idle_qubits(kind, k):
    rng = np.random.default_rng(k)
    parts = [([2], [(1 + 1e-4 * i, {0: N})]) for i in range(60)]
    parts += [random_cluster(rng, kind) for _ in range(2)]
    dims = [levels for own, _ in parts for levels in own]
    places, terms, first = rng.permutation(len(dims)), [], 0
    for own_dims, own in parts:
        terms += [(c, {places[first + i]: f for i, f in factors.items()}) for c, factors in own]
        first += len(own_dims)
    op = ProductOperator(np.array(dims)[np.argsort(places)], terms)
    exact = lowest_sums([np.linalg.eigvalsh(tensor_sum(*part).toarray()) for part in parts], k)
    assert_allclose(dressed_states(op, k).eigenvalues, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("terms", [[], [(2.0, {})], [(1.0, {1: N}), (-3.0, {1: N, 2: N})]])
def test_operators_without_couplings(terms):
    exact = ProductOperator([1, 2, 2], terms).diagonal().min()
    result = dressed_states(ProductOperator([1] + [2] * 30, terms), 2)
    assert_allclose(result.eigenvalues, exact, atol=1e-12)


def test_every_site_in_a_cluster():
    hops = np.where(np.arange(23) % 2, 0, np.linspace(0.3, 1.1, 23))
    op, exact = chain(np.ones(24), hops, 0 * hops, 5)
    assert_allclose(dressed_states(op, 5).eigenvalues, exact, rtol=0, atol=1e-9)


def test_a_cluster_that_is_too_large_to_solve_warns():
    """Any pair of these sites hops once a third is excited, which no single excitation shows."""
    terms = [(1 + 1e-3 * i, {i: N}) for i in range(40)]
    terms += [(0.9, {i: N, i + 1: a, i + 2: a.T}) for i in range(20, 38) for a in (DOWN, DOWN.T)]
    with pytest.warns(ConvergenceWarning, match="lower states may have been missed"):
        dressed_states(ProductOperator([2] * 40, terms), 1)


@pytest.mark.parametrize("sites", [6, 18])
@pytest.mark.parametrize("wanted", ["lowest", "label"])
def test_a_tolerance_of_zero_asks_for_all_digits(sites, wanted):
    links = np.full(sites - 1, 1e-3)
    op, exact = chain(1 + 0.3 * np.arange(sites), links, links, 1)
    arguments = {"k": 1} if wanted == "lowest" else {"labels": [[0] * sites]}
    result = dressed_states(op, tol=0, **arguments)
    assert result.residual_norms.max() <= result.tol < 1e-13
    assert_allclose(result.eigenvalues, exact, rtol=0, atol=1e-13)
