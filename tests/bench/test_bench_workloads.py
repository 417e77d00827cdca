"""The workloads are the models that they claim to be."""

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

from bench_vs_primme.problems import circuits, many_body, products, vibrations
from bench_vs_primme.problems.operators import lowering, tensor_sum
from bench_vs_primme.problems.workloads import PYSCF, WORKLOADS


def spectrum(matrix):
    return np.linalg.eigvalsh(matrix.toarray())


@pytest.mark.parametrize("name", [w.name for w in WORKLOADS.values() if w.group != PYSCF])
def test_a_stored_workload_is_hermitian_and_compact(name):
    task = WORKLOADS[name].task(**WORKLOADS[name].small)
    assert (task.matrix != task.matrix.conj().T).nnz == 0
    assert task.matrix.indices.dtype == np.int32


def test_a_force_field_takes_powers_before_it_truncates():
    constants = {(0, 0, 1): -0.3, (1, 1, 1, 1): 0.2, (0, 1, 2, 2): 0.1}
    frequencies, quanta, levels = [1.0, 1.7, 2.2], 4, 9
    q = (lowering(levels) + lowering(levels).T) / np.sqrt(2)
    terms = [(w, {i: np.diag(np.arange(levels) + 0.5)}) for i, w in enumerate(frequencies)]
    terms += [(-0.3 / 2, {0: q @ q, 1: q}), (0.2 / 24, {1: q @ q @ q @ q})]
    terms += [(0.1 / 2, {0: q, 1: q, 2: q @ q})]
    kept = np.flatnonzero(np.indices([levels] * 3).sum(axis=0) <= quanta)
    expected = spectrum(tensor_sum([levels] * 3, terms)[kept][:, kept])
    assert spectrum(vibrations.vibrational(frequencies, constants, quanta)) == pytest.approx(
        expected
    )


def test_the_hard_core_ring_has_its_ground_state_in_a_filled_sector():
    lowest = eigsh(many_body.hard_core_ring(11, 0.15, -0.03), 1, which="SA")[0]
    assert lowest == pytest.approx([-0.85299768], abs=1e-8)


@pytest.mark.parametrize("build", ["tda", "cisd", "eom_ip", "eom_ee", "selected_ci"])
def test_a_product_has_the_lowest_root_of_its_method(build):
    pytest.importorskip("pyscf")
    size = {"active": (4, 4), "cutoff": 1e-9} if build == "selected_ci" else {}
    product = getattr(products, build)(products.WATER, "sto-3g", **size)
    matrix = product @ np.eye(product.shape[0])
    if build == "selected_ci":
        from pyscf import mcscf

        cas = mcscf.CASCI(products.hartree_fock(products.WATER, "sto-3g"), 4, 4).run()
        expected = cas.e_cas
    else:
        expected = np.ravel(product.method.kernel()[0])[0]
    assert np.linalg.eigvals(matrix).real.min() == pytest.approx(expected, abs=1e-6)
    assert np.allclose(product @ (1j * matrix[0]), 1j * matrix @ matrix[0])


# The three lowest levels of each model, built with scqubits 4.3.1, QuTiP 5.2.3 or QuSpin 1.0.1.
@pytest.mark.parametrize(
    ("build", "size", "levels"),
    [
        (circuits.circuit, (3, 3, 1, 3), [-34.1695406181, -29.3544896043, -29.164930824]),
        (circuits.fluxonium_pair, (4, 3), [-11.4867140727, -11.2681177969, -11.1928195942]),
        (circuits.zero_pi, (40, 3), [0.4624491298, 0.5038713717, 0.5162238399]),
        (circuits.qubit_and_modes, (3, 3), [-0.001159562, 4.4435686498, 4.7498798058]),
        (many_body.dicke, (0.6, 6, 12), [-3.0501608513, -2.4012889478, -1.7792871614]),
        (many_body.holstein, (5, 4), [-2.4743247564, -1.4674723014, -0.9787180597]),
        (many_body.bose_hubbard, (5,), [-1.0025909439, 14.8510939922, 15.5818063037]),
        (many_body.xxz, (8,), [-17.5157184092, -16.0802289221, -14.9687326905]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_model_has_the_levels_that_a_physics_package_gives(build, size, levels):
    assert spectrum(build(*size))[:3] == pytest.approx(levels, abs=1e-9)


def test_acetonitrile_lies_just_above_the_published_levels():
    matrix = vibrations.acetonitrile(quanta=5)
    start = np.random.default_rng(0).random(matrix.shape[0])
    excess = (
        eigsh(matrix, 2, which="SA", v0=start, tol=1e-8)[0] - vibrations.acetonitrile_levels()[:2]
    )
    assert ((excess > 0) & (excess < 0.5)).all()
