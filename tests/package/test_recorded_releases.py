"""Programs and pickles that were written for a release keep working. See record_release.py."""

import dataclasses
import gzip
import inspect
import json
import pickle
import re
from functools import cache, reduce
from importlib import import_module

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from record_release import (
    DATA,
    DIMS,
    GENERAL,
    LABELS,
    METRIC,
    A,
    product_terms,
    qubits,
    stock_methods,
)
from support import (
    as_dense,
    check,
    check_general,
    skipping_missing_extras,
    spectrum,
    true_residuals,
    wanted,
)

import ipt_sparse
from bench_vs_primme import __main__ as command
from bench_vs_primme.problems.operators import tensor_sum
from ipt_sparse import NoConvergence, ProductOperator, dressed_states, eigs_near, eigsh_near

RELEASE = "fabe33e"
RECORD = json.loads((DATA / f"names-{RELEASE}.json").read_text())
PICKLES = pickle.loads(gzip.decompress((DATA / f"pickles-{RELEASE}.pickle.gz").read_bytes()))
LOWEST = spectrum(A)[:2]
BUILT = tensor_sum(DIMS, product_terms()).toarray()


@pytest.mark.parametrize("place", RECORD["names"])
def test_every_call_that_was_valid_means_the_same(place):
    module, name = place.split(":")
    with skipping_missing_extras():
        module = import_module(module)
    assert name.split(".")[0] in module.__all__
    member = reduce(getattr, name.split("."), module)
    if (listed := RECORD["names"][place]) is None:
        return
    # Only the recorded text is evaluated: it gives names, kinds and defaults.
    old = eval(f"lambda {listed[1:-1].replace('<factory>', '...')}: 0", {"inf": np.inf})
    old, new = inspect.signature(old).parameters.values(), inspect.signature(member)
    by_place = [p.name for p in old if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert new.bind_partial(*by_place).arguments == {name: name for name in by_place}
    new.bind(**{p.name: None for p in old if p.default is p.empty and p.kind is not p.VAR_KEYWORD})
    for parameter in old:
        if parameter.kind is parameter.VAR_KEYWORD:
            new.bind_partial(any_other_keyword=None)
        else:
            new.bind_partial(**{parameter.name: None})
            if parameter.default not in (parameter.empty, ...):
                assert new.parameters[parameter.name].default == parameter.default, parameter.name


def test_the_benchmarks_modules_can_be_imported():
    for name in RECORD["benchmark"]["modules"]:
        with skipping_missing_extras():
            import_module(name)


def test_the_benchmark_takes_the_same_parts_and_flags():
    parts, flags = RECORD["benchmark"]["parts"], RECORD["benchmark"]["flags"]
    options = command._parse([*parts, *re.sub("[A-Z]+", "1", " ".join(flags)).split()])
    assert options.parts == parts
    assert all(getattr(options, flag.split()[0].removeprefix("--")) for flag in flags)


def old(name):
    """The release's object, after a check that it has every field of today's class."""
    with skipping_missing_extras():
        return whole(pickle.loads(PICKLES[name]))


def whole(value):
    if dataclasses.is_dataclass(value):
        assert repr(dataclasses.replace(value)) == repr(value)
        for sweep in getattr(value, "history", ()):
            whole(sweep)
    return value


@pytest.mark.parametrize("name", PICKLES)
def test_an_object_can_be_pickled_again(name):
    value = old(name)
    assert type(pickle.loads(pickle.dumps(value))) is type(value)


@pytest.mark.parametrize("name", ["result", "sparse result", "refined", "followed"])
def test_results(name):
    result = old(name)
    assert_allclose(result.eigenvalues, LOWEST)
    assert_allclose(result.residual_norms, true_residuals(A, result), atol=1e-13)
    assert result.converged.all() and (result.residual_norms <= result.tol).all()
    check(A, eigsh_near(A, 2, v0=result.eigenvectors), LOWEST)
    assert_allclose(ipt_sparse.refine(A, result).eigenvalues, LOWEST)
    if name == "followed":
        assert type(result) is ipt_sparse.FollowResult
        assert (result.overlaps > 0.99).all() and not result.doubtful.any()
    elif name != "refined":
        assert type(result) is ipt_sparse.EigResult
        assert result.checked == "proved" and result.complete is True
        first, *_, last = result.history
        assert first.matvecs < last.matvecs <= result.matvecs
        assert_allclose(last.eigenvalues[:2], LOWEST, atol=1e-8)


def test_results_of_general_and_generalised_problems():
    result, lowest = old("general result"), wanted(np.linalg.eigvals(GENERAL.toarray()), 2)
    check_general(GENERAL, result, lowest)
    check_general(GENERAL, eigs_near(GENERAL, 2, v0=result.eigenvectors), lowest)
    values, vectors = old("result with M")
    assert_allclose(values, scipy.linalg.eigh(A.toarray(), METRIC.toarray())[0][:2])
    assert_allclose(A @ vectors, METRIC @ vectors * values, atol=1e-9)


def test_a_diagnosis():
    report = old("diagnosis")
    assert type(report) is ipt_sparse.Diagnosis and report.verdict == "easy" and report.guaranteed
    assert_allclose([report.indices, report.partners, report.ratios], [[0], [1], [0.01]])
    assert "easy" in repr(report)


def test_an_error_resumes():
    error = old("error")
    assert type(error) is NoConvergence and "maxiter" in str(error)
    assert not whole(error.result).converged.all()
    check(A, eigsh_near(A, 2, v0=error.result.eigenvectors), LOWEST)


def test_warnings():
    assert repr(old("convergence warning")) == repr(ipt_sparse.ConvergenceWarning("short"))
    assert repr(old("label warning")) == repr(ipt_sparse.AmbiguousLabelWarning("mixed"))


@pytest.mark.parametrize(
    ("name", "matrix"), [("operator", BUILT), ("operator of algebra", BUILT @ BUILT - 2 * BUILT)]
)
def test_product_operators(name, matrix):
    op, unit = old(name), np.eye(len(matrix))
    assert type(op) is ProductOperator and op.dims == tuple(DIMS)
    assert_allclose(op @ unit, matrix, atol=1e-10)
    assert_allclose(
        (op + ProductOperator(DIMS, product_terms())) @ unit, matrix + BUILT, atol=1e-10
    )
    assert_allclose(dressed_states(op, 2).eigenvalues, spectrum(matrix)[:2], atol=1e-7)


@pytest.mark.parametrize("name", ["lowest states", "labelled states"])
def test_dressed_states(name):
    result = old(name)
    op, (values, vectors) = ProductOperator(DIMS, product_terms()), np.linalg.eigh(BUILT)
    target, places = {"k": 3}, np.arange(3)
    if name != "lowest states":
        assert_array_equal(result.labels, LABELS)
        target, places = {"labels": LABELS}, abs(vectors[op.row_of(LABELS)]).argmax(axis=1)
    assert_allclose(result.eigenvalues, values[places], atol=1e-9)
    overlaps = vectors[np.ix_(op.row_of(result.basis), places)].conj() * as_dense(result[1])
    assert_allclose(abs(overlaps.sum(axis=0)), 1)
    assert result.history[-1].rows > 0 and "product states of 4 sites" in repr(result)

    number = [(1, {0: np.diag(np.arange(3.0))})]
    exact = tensor_sum(DIMS, number).diagonal() @ abs(vectors[:, places]) ** 2
    assert_allclose(result.expectation(ProductOperator(DIMS, number)), exact, atol=1e-7)
    assert_allclose(dressed_states(op, v0=result, **target).eigenvalues, values[places], atol=1e-8)


def test_an_error_of_dressed_states_resumes():
    partial = whole(old("dressed error").result)
    assert not partial.converged.any()
    result = dressed_states(qubits(), labels=partial.labels, v0=partial, tol=1e-5)
    assert_allclose(result.eigenvalues, 10 * (1 - np.sqrt(1 + 4e-4)), atol=1e-9)


stock = cache(stock_methods)


def energies(method):
    return method.e if hasattr(method, "e") else method.e_tot


@pytest.mark.parametrize(
    "name", ["CASCI", "CASCI of singlets", "UCASCI", "CASSCF", "TDA", "CISD", "EOM-IP", "EOM-EE"]
)
def test_a_wrapped_calculation_of_pyscfs_runs_on(name):
    method, reference = old(name), stock()[name]
    reference.kernel()
    solver = getattr(method, "fcisolver", method)
    report = whole(solver.ipt_report)
    assert report.check == "searched" and report.residual_norms.max() < 1e-4
    assert_allclose(energies(method), energies(reference), atol=1e-6, rtol=0)

    solver.ipt_report = None
    method.kernel()
    assert_allclose(energies(method), energies(reference), atol=1e-6, rtol=0)
    assert type(solver.ipt_report) is type(report) and solver.ipt_report.check == "searched"
    assert type(solver.undo_ipt()) is type(getattr(reference, "fcisolver", reference))


@pytest.mark.parametrize("name", ["FCI Hamiltonian", "used FCI Hamiltonian"])
def test_an_fci_hamiltonian(name):
    op, casci = old(name), stock()["CASCI"]
    matrix, rows = op @ np.eye(36), np.array([7, 0, 20])
    assert_allclose(op.diagonal(), matrix.diagonal())
    assert_allclose(op.submatrix(rows), matrix[np.ix_(rows, rows)], atol=1e-12)
    assert_allclose(eigsh_near(op, 1).eigenvalues + op.ecore, casci.kernel()[0], atol=1e-8, rtol=0)
