"""The FCI product, its sectors and its exact blocks, against PySCF's `contract_2e`."""

import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import ao2mo, fci, gto, mcscf, scf  # noqa: E402

from bench_vs_primme.fci_problems import SMALL_WATER, diatomic, integrals  # noqa: E402
from bench_vs_primme.problems.fci_stress import lattice  # noqa: E402
from ipt_sparse import eigsh_near  # noqa: E402
from ipt_sparse.pyscf import fci_hamiltonian, with_ipt  # noqa: E402
from ipt_sparse.pyscf._fci.hamiltonian import Hamiltonian, SpinPenalty, apply_by_sectors  # noqa: E402
from ipt_sparse.pyscf._fci.symmetry import find_irreps, leak_bound  # noqa: E402
from ipt_sparse.pyscf._operator import _PlainHamiltonian  # noqa: E402
from ipt_sparse.pyscf._request import Request  # noqa: E402

FILLINGS = [
    ((0,) * 7, (3, 3)),
    ((0,) * 9, (4, 4)),
    ((0,) * 9, (2, 4)),
    ((0, 1, 2, 3, 0, 0, 2, 1), (4, 4)),
    ((0, 5, 6, 7, 2, 3, 0, 5), (5, 2)),
    ((0, 1, 0, 1, 0), (1, 1)),
    ((0, 1, 0, 1, 0), (1, 0)),
    ((0, 1, 0, 1, 0), (0, 3)),
    ((0, 1, 0, 1, 0), (5, 2)),
    ((0, 1, 0, 1, 0), (4, 4)),
    ((0, 1, 0), (3, 3)),
    ((0, 1, 0), (0, 0)),
    ((0,), (1, 1)),
]


def random_h2e(orbsym, seed=0):
    labels, pairs = np.array(orbsym), len(orbsym) * (len(orbsym) + 1) // 2
    packed = np.random.default_rng(seed).normal(size=(pairs, pairs))
    of_pairs = labels[:, None] ^ labels
    return ao2mo.restore(1, packed + packed.T, len(labels)) * np.equal.outer(of_pairs, of_pairs)


def noise(size):
    return np.random.default_rng(1).normal(size=size)


@pytest.mark.parametrize(("orbsym", "nelec"), FILLINGS)
def test_product_matches_pyscf_in_both_precisions(orbsym, nelec):
    h2e = random_h2e(orbsym)
    hamiltonian = Hamiltonian(h2e, nelec)
    civec = noise(hamiltonian.size)
    expected = fci.direct_spin1.contract_2e(h2e, civec, len(orbsym), nelec)
    scale = max(1, abs(expected).max())
    for dtype, error in ((np.float64, 1e-13), (np.float32, 3e-6)):
        product = apply_by_sectors(hamiltonian.sectors(), civec, dtype)
        assert abs(product - expected).max() <= error * scale


@pytest.mark.parametrize("seed", range(16))
def test_product_and_densities_of_random_spaces(seed):
    """Their blocks fill panels of every width, and end anywhere within a tile."""
    rng = np.random.default_rng(seed)
    norb = int(rng.integers(6, 11))
    orbsym = tuple(rng.integers(2 ** rng.integers(3), size=norb).tolist())
    nelec = tuple(np.resize(rng.integers(1, 5, size=1 + seed % 2), 2).tolist())
    h2e, stock = random_h2e(orbsym, seed), fci.direct_spin1.FCI()
    hamiltonian = Hamiltonian(h2e, nelec)
    civec = noise(hamiltonian.size)
    expected = stock.contract_2e(h2e, civec, norb, nelec)
    for dtype, error in ((np.float64, 1e-13), (np.float32, 3e-6)):
        product = apply_by_sectors(hamiltonian.sectors(), civec, dtype)
        assert abs(product - expected).max() <= error * abs(expected).max()
    space = hamiltonian.sectors()[-1]
    x = space.project(civec) / np.linalg.norm(space.project(civec))
    state, solver = space.embed(x), with_ipt(stock)
    np.testing.assert_allclose(
        space.embed(space.spin_square(x)), stock.contract_ss(state, norb, nelec).ravel(), atol=1e-12
    )
    solver._ipt_irreps = hamiltonian.irreps
    ours, theirs = (flat(s.make_rdm12s(state, norb, nelec)) for s in (solver, stock))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("nelec", [(3, 3), (4, 1), (2, 0)])
def test_a_lattice_model_needs_no_term_that_moves_both_spins(nelec):
    model = lattice(6, nelec, 4, 1.5, ring=True, potential=noise(6))
    h2e = ao2mo.restore(1, fci.direct_spin1.absorb_h1e(model.h1, model.eri, 6, nelec, 0.5), 6)
    hamiltonian = Hamiltonian(h2e, nelec)
    assert not hamiltonian.coefficients(float).mixed.any()
    civec = noise(hamiltonian.size)
    expected = fci.direct_spin1.contract_2e(h2e, civec, 6, nelec)
    assert abs(apply_by_sectors(hamiltonian.sectors(), civec, float) - expected).max() < 1e-12


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("ss", [None, 0, 2])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 2), (1, 2)])
def test_blocks_and_spin_penalty_match_pyscf(nelec, ss, is_compiled):
    h2e, solver, penalty = random_h2e((0, 1, 0, 1, 0, 0)), fci.direct_spin1.FCI(), None
    if ss is not None:
        solver = fci.addons.fix_spin(solver, 0.3, ss)
        spin = abs(nelec[0] - nelec[1]) / 2
        penalty = SpinPenalty(0.3, ss, squared=ss > spin * (spin + 1))
    hamiltonian = Hamiltonian(h2e, nelec, penalty=penalty)
    hamiltonian.compiled = is_compiled
    for space in hamiltonian.sectors():
        rows = np.random.default_rng(2).permutation(space.shape[0])[:12]
        units = np.eye(space.shape[0])[:, rows]
        images = [solver.contract_2e(h2e, space.embed(x), 6, nelec) for x in units.T]
        expected = np.array([space.project(image) for image in images]).T
        np.testing.assert_allclose(space.matmat(units), expected, atol=1e-11)
        np.testing.assert_allclose(space.submatrix(rows), expected[rows], atol=1e-11)
        if not space.sector.parity:
            np.testing.assert_allclose(space.diagonal()[rows], expected[rows].diagonal())


def test_single_precision_error_ignores_a_huge_diagonal():
    h2e = random_h2e((0,) * 6)
    h2e[np.arange(6)[:, None], np.arange(6)[:, None], np.arange(6), np.arange(6)] += 1e5
    space = Hamiltonian(h2e, (3, 3)).sectors()[0]
    x = noise((space.shape[0], 1)).astype(np.float32)
    assert abs(space.matmat_single(x) - space.matmat(x.astype(float))).max() < 1e-3


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize(("orbsym", "nelec"), [((0,) * 10, (4, 4)), ((0, 1) * 5, (5, 4))])
def test_product_is_the_same_bit_for_bit_on_any_number_of_threads(
    orbsym, nelec, by_columns, monkeypatch
):
    from ipt_sparse.pyscf._fci import product

    def image(threads):
        monkeypatch.setattr(product, "thread_limit", lambda: threads)
        space = Hamiltonian(random_h2e(orbsym), nelec).sectors()[0]
        x = noise((space.shape[0], 1))
        return np.hstack(
            [space.matmat(x), space.matmat(x.astype("f")), space.spin_square(x[:, 0])[:, None]]
        )

    alone = image(1)
    monkeypatch.setattr(product, "threads_share_columns", lambda *_: by_columns)
    monkeypatch.setattr(product, "_BAND_ROWS", 50)
    assert all(np.array_equal(image(threads), alone) for threads in (1, 2, 7))


def test_same_spin_tables_do_not_outgrow_pyscfs_links():
    """A string-by-string matrix would take 1.3 GB here, for a vector of 100 kB."""
    from ipt_sparse.pyscf._fci.tables import families

    hamiltonian = Hamiltonian(random_h2e((0,) * 16), (8, 0))
    links = fci.cistring.gen_linkstr_index(range(16), 8)
    assert sum(table.nbytes for table in families(hamiltonian.alpha)) < links.nbytes
    assert hamiltonian.coefficients(np.float64).alpha.nbytes < 1e6


def test_symmetry_is_found_and_its_breaking_bounded():
    orbsym = (0, 5, 6, 7, 2, 3)
    flaw = 1e-9 * random_h2e((0,) * 6, seed=3)
    h2e = random_h2e(orbsym) + flaw
    irreps = find_irreps(h2e, 1e-7)
    assert len(set(irreps)) == 6 and not any(find_irreps(h2e, 1e-12))
    hamiltonian = Hamiltonian(h2e, (3, 3), negligible=1e-7)
    civec = noise(400) / np.linalg.norm(noise(400))
    kept = apply_by_sectors(hamiltonian.sectors(), civec, float)
    leak = np.linalg.norm(kept - hamiltonian.plain_product(civec))
    assert 1e-10 < leak <= leak_bound(h2e, 6, irreps, 0) < 1e-5


@pytest.mark.parametrize("kind", ["spin1", "spin0", "spin1_symm", "spin0_symm"])
def test_contract_2e_of_a_wrapped_solver_is_ours_and_agrees(kind, monkeypatch):
    space = integrals(diatomic("N", "N", 1.1))
    stock = getattr(fci, f"direct_{kind}").FCI(space.mol).set(orbsym=space.orbsym, wfnsym=2)
    h2e, civec = stock.absorb_h1e(*space[:4], 0.5), noise((120, 120))
    civec = civec + civec.T if "spin0" in kind else civec
    expected = stock.contract_2e(h2e, civec, *space[2:4])
    monkeypatch.setattr(getattr(fci, f"direct_{kind}"), "contract_2e", None)
    product = with_ipt(stock).contract_2e(h2e, civec, *space[2:4])
    assert type(product) is fci.FCIvector
    np.testing.assert_allclose(product, expected, atol=1e-10)


@pytest.mark.parametrize(("orbsym", "nelec"), FILLINGS)
def test_density_matrices_match_pyscf_whatever_the_symmetry_of_the_state(orbsym, nelec):
    hamiltonian, solver = Hamiltonian(random_h2e(orbsym), nelec), with_ipt(fci.direct_spin1.FCI())
    solver._ipt_irreps = hamiltonian.irreps
    states = [space.embed(noise(space.shape[0])) for space in hamiltonian.sectors()[-3:]]
    states = [x / np.linalg.norm(x) for x in (*states, sum(states), noise(hamiltonian.size))]
    space, stock = hamiltonian.sectors()[-1], fci.direct_spin1.FCI()
    twins = [space.embed(x) for x in noise((2, space.shape[0])) / space.shape[0] ** 0.5]
    calls = [("trans_rdm12", pair) for pair in (twins, *zip(states, states[::-1], strict=True))]
    calls += [(f"make_rdm{kind}", [x]) for kind in ("1", "1s", "12", "12s") for x in states]
    for name, vectors in calls:
        arguments = (*vectors, len(orbsym), nelec, None, *[nelec[0] != 4] * ("12" in name))
        ours, expected = (flat(getattr(s, name)(*arguments)) for s in (solver, stock))
        np.testing.assert_allclose(ours, expected, atol=1e-12, err_msg=name)


def flat(nest):
    return np.hstack([*map(flat, nest)]) if isinstance(nest, tuple) else nest.ravel()


@pytest.mark.parametrize("method", [scf.RHF, scf.UHF, scf.GHF])
def test_hamiltonian_of_a_mean_field_has_pyscfs_ground_state(method):
    mf = method(gto.M(atom="H 0 0 0; H 0 0 1; H 0 0 2.2; H 0 1 3.1", verbose=0))
    operator = fci_hamiltonian(mf.run())
    result = eigsh_near(operator, 1, model_space=10)
    assert result.method != "dense"
    assert result.eigenvalues[0] + operator.ecore == pytest.approx(
        fci.FCI(mf).kernel()[0], abs=1e-8
    )


def test_hamiltonian_is_a_whole_linear_operator(either_backend):
    mc = mcscf.CASCI(SMALL_WATER.mean_field(symmetry=False), 5, 6)
    operator = fci_hamiltonian(mc)
    matrix, rows = operator @ np.eye(100), np.array([41, 3, 77, 0])
    assert np.linalg.eigvalsh(matrix)[0] + operator.ecore == pytest.approx(mc.kernel()[0], abs=1e-9)
    assert (operator.norb, operator.nelec) == (5, (3, 3))
    np.testing.assert_allclose(operator.diagonal(), matrix.diagonal())
    np.testing.assert_allclose(operator.submatrix(rows), matrix[np.ix_(rows, rows)], atol=1e-12)
    x = noise(100) * (1 + 2j)
    np.testing.assert_allclose(operator.H @ x, matrix @ x, atol=1e-11)


@pytest.mark.parametrize("kind", ["complex", "spinor", "unrestricted"])
def test_exact_blocks_of_the_other_hamiltonians(kind):
    rng = np.random.default_rng(0)
    h1, eri = rng.normal(size=(4, 4, 2)) @ [1, 1j], rng.normal(size=(4, 4, 4, 4, 2)) @ [1, 1j]
    h1, eri = h1 + h1.conj().T, eri + eri.transpose(2, 3, 0, 1)
    eri = eri + eri.conj().transpose(1, 0, 3, 2)
    if kind == "spinor":
        operator = _PlainHamiltonian(
            fci.fci_dhf_slow.FCI(), Request(h1e=h1, eri=eri, norb=4, nelec=2), 0
        )
    elif kind == "complex":
        operator = fci_hamiltonian(h1, eri, 4, (2, 1))
    else:
        eris = [random_h2e((0,) * 4, seed) for seed in range(3)]
        operator = fci_hamiltonian([h1.real, 2 * h1.real], eris, 4, (2, 1))
    rows = rng.permutation(operator.shape[0])
    matrix = operator @ np.eye(len(rows))
    np.testing.assert_allclose(operator.submatrix(rows), matrix[np.ix_(rows, rows)], atol=1e-11)


def test_hamiltonian_of_an_unrestricted_active_space():
    mf = scf.UHF(gto.M(atom=SMALL_WATER.atoms, charge=1, spin=1, verbose=0)).run()
    mc = mcscf.UCASCI(mf, 5, (3, 2))
    operator = fci_hamiltonian(mc)
    assert eigsh_near(operator, 1)[0][0] + operator.ecore == pytest.approx(mc.kernel()[0], abs=1e-8)


def test_hamiltonian_of_complex_hopping():
    h1 = np.diag(np.arange(4.0)) + 0.3j * (np.eye(4, k=1) - np.eye(4, k=-1))
    operator = fci_hamiltonian(h1, np.zeros((4,) * 4), 4, (2, 1), ecore=1.5)
    levels = np.linalg.eigvalsh(h1)
    lowest = np.linalg.eigvalsh(operator @ np.eye(24))[0]
    assert (lowest, operator.ecore) == pytest.approx((2 * levels[0] + levels[1], 1.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3),), "h1, eri, norb, nelec"),
        ((np.eye(3), np.zeros(21), 4, 2), "norb x norb"),
        ((np.eye(3), np.zeros(20), 3, 2), "81, 36 or 21"),
        ((np.eye(3), np.zeros(21), 3, (4, 1)), "cannot put"),
        ((np.eye(3), np.full(21, np.nan), 3, 2), "NaN"),
        ((scf.RHF(gto.M(atom="He", verbose=0)),), "run it first"),
    ],
)
def test_bad_hamiltonians_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fci_hamiltonian(*arguments)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_without_pyscf_names_the_install_command():
    child = python("import sys; sys.modules['pyscf'] = None; import ipt_sparse.pyscf")
    assert 'pip install ".[pyscf]"' in child.stderr
