"""QuTiP's and QuSpin's objects go straight in, and scqubits' hooks agree with its own solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import check, check_general, spectrum

from bench_vs_primme.problems import morgan
from ipt_sparse import ProductOperator, diagnose, dressed_states, eigs_near, eigsh_near


@pytest.fixture
def qutip():
    return pytest.importorskip("qutip")


@pytest.fixture
def scqubits():
    scqubits = pytest.importorskip("scqubits")
    scqubits.settings.PROGRESSBAR_DISABLED = True
    return scqubits


def rabi(qutip, photons=150):
    a, q = qutip.destroy(photons) & qutip.qeye(2), qutip.qeye(photons) & qutip.destroy(2)
    return a, a.dag() * a + 1.3 * q.dag() * q + 0.05 * (a + a.dag()) * (q + q.dag())


def test_qobjs_as_factors(qutip):
    a, q, whole = qutip.destroy(9), qutip.destroy(2), rabi(qutip, 9)[1]
    terms = [
        (1, {0: a.dag() * a}),
        (1.3, {1: q.dag() * q}),
        (0.05, {0: a + a.dag(), 1: q + q.dag()}),
    ]
    result = dressed_states(ProductOperator([9, 2], terms), labels=np.eye(2), tol=1e-9)
    assert_allclose(result.eigenvalues, whole.eigenenergies()[1:3])
    assert "0:1" in repr(result) and "1:1" in repr(result)


@pytest.mark.parametrize("layout", ["csr", "dia", "dense"])
def test_a_qobj_is_a_stored_matrix(qutip, layout):
    hamiltonian = rabi(qutip)[1].to(layout)
    before = hamiltonian.full()
    result = eigsh_near(hamiltonian, 4)
    check(before, result, spectrum(before)[:4])
    assert result.complete and result.eigenvectors.dtype == complex
    assert_array_equal(hamiltonian.full(), before)
    assert_allclose(eigsh_near(hamiltonian, 1, v0=qutip.basis(300, 0))[0], result.eigenvalues[0])
    assert diagnose(qutip.QobjEvo(hamiltonian), 4).hermitian


@pytest.mark.parametrize("collect", [lambda kets: kets, list, tuple])
def test_kets_as_start_vectors(qutip, collect):
    hamiltonian = rabi(qutip)[1]
    values, kets = hamiltonian.eigenstates(eigvals=4)
    assert_allclose(eigsh_near(hamiltonian, 4, v0=collect(kets)).eigenvalues, values)
    for others, cause in (([hamiltonian], "must be a ket"), ([qutip.basis(3, 0)], "length")):
        with pytest.raises(ValueError, match=cause):
            eigsh_near(hamiltonian, 4, v0=[kets[0], *others])


def test_a_liouvillian(qutip):
    a, hamiltonian = rabi(qutip, 6)
    generator = qutip.liouvillian(hamiltonian, [0.5 * a])
    check_general(generator.full(), eigs_near(generator, 1, which="LR"), [0])


def test_unusable_qutip_objects(qutip):
    a, hamiltonian = rabi(qutip, 4)
    terms = [hamiltonian, [a + a.dag(), lambda t: np.cos(t)]]
    for op in (terms, qutip.QobjEvo(terms)):
        with pytest.raises(ValueError, match="time-dependent"):
            eigsh_near(op)
    with pytest.raises(ValueError, match="square"):
        eigsh_near(qutip.basis(5, 0))


def test_quspin():
    pytest.importorskip("quspin")
    from quspin.basis import spin_basis_1d
    from quspin.operators import hamiltonian

    static = [
        ["z", [[1 + 0.37 * i, i] for i in range(9)]],
        ["xx", [[0.1, i, i + 1] for i in range(8)]],
    ]
    settings = {
        "basis": spin_basis_1d(9),
        "check_symm": False,
        "check_herm": False,
        "check_pcon": False,
    }
    op = hamiltonian(static, [], **settings)
    result = eigsh_near(op, 5)
    check(op.toarray(), result, op.eigvalsh()[:5])
    assert result.complete
    with pytest.raises(ValueError, match="time-dependent"):
        eigsh_near(hamiltonian(static, [["x", [[1.0, 0]], np.cos, []]], **settings))


def test_a_real_matrix_that_is_stored_as_complex_gets_real_arithmetic():
    real, stored = (
        eigsh_near(morgan(3000), 5),
        eigsh_near(sp.csc_array(morgan(3000), dtype=complex), 5),
    )
    assert_array_equal(stored.eigenvectors, real.eigenvectors)
    assert stored.eigenvectors.dtype == complex


def circuit(scqubits, **hooks):
    transmon = scqubits.TunableTransmon(
        EJmax=15.0, EC=0.25, d=0.1, flux=0.1, ng=0, ncut=15, truncated_dim=4
    )
    fluxonium = scqubits.Fluxonium(EJ=5.0, EC=1.2, EL=0.7, flux=0.4, cutoff=50, truncated_dim=4)
    cavity = scqubits.Oscillator(6.6, truncated_dim=7)
    space = scqubits.HilbertSpace([transmon, fluxonium, cavity], **hooks)
    for qubit in (transmon, fluxonium):
        space.add_interaction(
            g=0.05, op1=qubit.n_operator, op2=cavity.creation_operator, add_hc=True
        )
    return space


@pytest.fixture
def spaces(scqubits):
    from ipt_sparse.scqubits import esys, evals

    return circuit(scqubits), circuit(scqubits, esys_method=esys, evals_method=evals)


@pytest.mark.parametrize("count", [6, 60])
def test_levels_and_kets(spaces, count):
    stock, ours = spaces
    assert_allclose(ours.eigenvals(count), stock.eigenvals(count), atol=1e-9)
    for theirs, ket in zip(stock.eigensys(count)[1], ours.eigensys(count)[1], strict=True):
        assert ket.dims == theirs.dims and abs(ket.overlap(theirs)) == pytest.approx(1)


@pytest.mark.parametrize(
    "how", [{}, {"ordering": "LX"}, {"ordering": "BE"}, {"ordering": "BE", "BEs_count": 12}]
)
def test_lookups(spaces, how):
    for space in spaces:
        space.generate_lookup(**how)
    stock, ours = spaces
    assert ours["dressed_indices"].tolist() == stock["dressed_indices"].tolist()
    assert ours.energy_by_bare_index((1, 1, 0)) == pytest.approx(
        stock.energy_by_bare_index((1, 1, 0))
    )


def test_parameter_sweeps(scqubits, spaces):
    def sweep(space):
        def update(flux):
            space[0].flux = flux

        return scqubits.ParameterSweep(
            space, {"flux": np.array([0.0, 0.2])}, update, evals_count=10
        )

    stock, ours = map(sweep, spaces)
    assert_allclose(np.asarray(ours["evals"]), np.asarray(stock["evals"]), atol=1e-9)
    assert ours["dressed_indices"].tolist() == stock["dressed_indices"].tolist()


def test_the_hooks_of_a_single_qubit(scqubits):
    from ipt_sparse.scqubits import esys, evals

    settings = {"EJ": 5.0, "EC": 1.2, "EL": 0.7, "flux": 0.4, "cutoff": 110}
    stock, ours = (
        scqubits.Fluxonium(**settings),
        scqubits.Fluxonium(**settings, esys_method=esys, evals_method=evals),
    )
    assert_allclose(ours.eigenvals(), stock.eigenvals(), atol=1e-9)
    assert_allclose(abs(ours.eigensys()[1]), abs(stock.eigensys()[1]), atol=1e-7)


def test_product_operator_with_every_kind_of_interaction(scqubits, spaces):
    from ipt_sparse.scqubits import product_operator

    space = spaces[0]
    transmon, fluxonium, cavity = space.subsystem_list
    space.add_interaction(
        g=0.01,
        op1=cavity.creation_operator,
        op2=cavity.annihilation_operator,
        op3=transmon.n_operator,
    )
    space.add_interaction(
        expr="0.02 * cos(phi - 0.3 * n)",
        op1=("phi", fluxonium.phi_operator),
        op2=("n", transmon.n_operator),
    )
    space.add_interaction(
        qobj=0.003 * space.hubbard_operator(1, 1, cavity) * space.hubbard_operator(0, 0, transmon)
    )
    op, matrix = product_operator(space), space.hamiltonian().full()
    assert_allclose(op.tocsr().toarray(), matrix, atol=1e-11)
    space.generate_lookup()
    result = dressed_states(op, labels=[(1, 1, 0)])
    assert_allclose(result.eigenvalues, space.energy_by_bare_index((1, 1, 0)), atol=1e-8)


def test_a_space_that_could_not_be_built(scqubits):
    from ipt_sparse.scqubits import product_operator

    modes = [scqubits.Oscillator(5 + 0.2 * i, truncated_dim=4) for i in range(20)]
    space = scqubits.HilbertSpace(modes)
    for left, right in zip(modes, modes[1:], strict=False):
        space.add_interaction(
            g=0.01,
            op1=left.creation_operator,
            op2=right.annihilation_operator,
            add_hc=True,
            check_validity=False,
        )
    exact = np.linalg.eigvalsh(np.diag(5 + 0.2 * np.arange(20)) + 0.01 * np.eye(20, k=-1))
    assert_allclose(
        dressed_states(product_operator(space), 3).eigenvalues, [0, *exact[:2]], atol=1e-9
    )
