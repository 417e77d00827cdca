"""Record the names and the pickles of a release, for test_recorded_releases.py.

Run ``python record_release.py NAME`` with that release, and PySCF, on Python's path.
"""

import contextlib
import gzip
import inspect
import io
import json
import pickle
import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import bench_vs_primme
import ipt_sparse
from bench_vs_primme import __main__ as command
from bench_vs_primme._aliases import ALIASES
from bench_vs_primme.problems import morgan

DATA = Path(__file__).parents[1] / "data"
PACKAGES = ["ipt_sparse", "ipt_sparse.pyscf", "ipt_sparse.scqubits", "bench_vs_primme"]
PACKAGES += [f"bench_vs_primme.{name}" for name in ("peers", "problems", "problems.stress")]

A = morgan(60)
GENERAL = sp.csr_array(A + 0.2j * sp.eye_array(60, k=1))
METRIC = sp.diags_array([0.01, 1, 0.01], offsets=[-1, 0, 1], shape=A.shape, format="csr")

DIMS = [3, 2, 3, 4]
LABELS = [[1, 0, 0, 0], [0, 1, 0, 1]]
HYDROGENS = "H 0 0 0; H 0 0 0.9; H 0 0.9 1.9; H 0 0 2.9"


def product_terms():
    """Anharmonic sites in a row. Some factors are sparse, and some complex."""
    lower = [np.diag(np.sqrt(np.arange(1.0, d)), 1) for d in DIMS]
    terms = [(5 + 0.7 * i, {i: np.diag(np.arange(d) ** 0.97)}) for i, d in enumerate(DIMS)]
    for i, (a, b) in enumerate(zip(lower, lower[1:], strict=False)):
        terms.append((0.02, {i: sp.csr_array(a + a.T), i + 1: 1j * (b - b.T)}))
    return [*terms, (0.25, {})]


def qubits():
    """Too many to be solved whole. Each has the lowest level (1 - sqrt(1 + 4e-4)) / 2."""
    one = np.array([[0, 0.01], [0.01, 1]])
    return ipt_sparse.ProductOperator([2] * 20, [(1, {i: one}) for i in range(20)])


def parameters(function):
    """Each parameter as Python prints it, without its annotation."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def public_names():
    """The parameters of each public function, class and method; None for any other name."""
    names = {}
    for package in PACKAGES:
        for name in import_module(package).__all__:
            member = getattr(import_module(package), name)
            is_warning = inspect.isclass(member) and issubclass(member, Warning)
            has_call = callable(member) and not is_warning
            names[f"{package}:{name}"] = parameters(member) if has_call else None
            for part, method in vars(member).items() if inspect.isclass(member) else ():
                if not part.startswith("_"):
                    has_call = inspect.isfunction(method)
                    names[f"{package}:{name}.{part}"] = parameters(method) if has_call else None
    return names


def benchmark():
    found = pkgutil.walk_packages(bench_vs_primme.__path__, "bench_vs_primme.")
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        command.main(["--help"])
    return {
        "modules": sorted([m.name for m in found if "._" not in m.name] + list(ALIASES)),
        "parts": list(command.PARTS),
        "flags": re.findall(r"^  (--\w+(?: [A-Z]+)?)", text.getvalue(), re.MULTILINE),
    }


def failure(solve, *arguments, **options):
    try:
        solve(*arguments, **options)
    except ipt_sparse.NoConvergence as error:
        return error
    raise AssertionError("it converged")


def solver_objects():
    op = ipt_sparse.ProductOperator(DIMS, product_terms())
    return {
        "result": ipt_sparse.eigsh_near(A, 2, model_space=8),
        "sparse result": ipt_sparse.eigsh_near(A, 2, model_space=8, sparse_output=True),
        "general result": ipt_sparse.eigs_near(GENERAL, 2, model_space=8),
        "result with M": ipt_sparse.eigsh_near(A, 2, M=METRIC, model_space=8),
        "refined": ipt_sparse.refine(A, np.linalg.eigh(A.toarray())[1][:, :2].round(3)),
        "followed": ipt_sparse.follow([morgan(60, 0.45), A], 2)[-1],
        "diagnosis": ipt_sparse.diagnose(morgan(60, 0.01), 1),
        "error": failure(ipt_sparse.eigsh_near, A, 2, model_space=2, maxiter=2),
        "convergence warning": ipt_sparse.ConvergenceWarning("short"),
        "label warning": ipt_sparse.AmbiguousLabelWarning("mixed"),
        "operator": op,
        "operator of algebra": (op @ op - 2 * op).H,
        "lowest states": ipt_sparse.dressed_states(op, 3, tol=1e-8),
        "labelled states": ipt_sparse.dressed_states(op, labels=LABELS, tol=1e-8),
        "dressed error": failure(ipt_sparse.dressed_states, qubits(), labels=[[0] * 20], maxiter=1),
    }


def stock_methods():
    """PySCF's own objects, not yet run. FCI's are inside CASCI or CASSCF, which have integrals."""
    from pyscf import cc, ci, fci, gto, mcscf, tdscf

    mf = gto.M(atom=HYDROGENS, verbose=0).RHF(chkfile=None).run(conv_tol=1e-12)
    uhf, ccsd = mf.to_uhf(), cc.CCSD(mf).run(conv_tol=1e-10)
    singlets = mcscf.CASCI(mf, 4, 4).set(fcisolver=fci.direct_spin0.FCI(mf.mol))
    return {
        "CASCI": mcscf.CASCI(mf, 4, 4),
        "CASCI of singlets": singlets,
        "UCASCI": mcscf.UCASCI(uhf, 4, 4),
        "CASSCF": mcscf.CASSCF(mf, 2, 2).set(chkfile=None),
        "TDA": tdscf.TDA(mf).set(nstates=2, chkfile=None),
        "CISD": ci.CISD(mf),
        "EOM-IP": cc.eom_rccsd.EOMIP(ccsd),
        "EOM-EE": cc.eom_rccsd.EOMEESinglet(ccsd),
    }


def pyscf_objects():
    from ipt_sparse.pyscf import fci_hamiltonian, with_ipt

    methods = stock_methods()
    for name, method in methods.items():
        if hasattr(method, "fcisolver"):
            method.fcisolver = with_ipt(method.fcisolver)
        else:
            methods[name] = method = with_ipt(method)
        method.kernel()
    fresh, used = (fci_hamiltonian(methods["CASCI"]._scf) for _ in range(2))
    used @ used.diagonal()  # which leaves tables in it
    return methods | {"FCI Hamiltonian": fresh, "used FCI Hamiltonian": used}


def record(release):
    names = {"names": public_names(), "benchmark": benchmark()}
    (DATA / f"names-{release}.json").write_text(json.dumps(names, indent=1) + "\n")
    # Each is pickled apart, so that it loads without the packages that the others need.
    objects = solver_objects() | pyscf_objects()
    pickles = {name: pickle.dumps(value, protocol=4) for name, value in objects.items()}
    packed = gzip.compress(pickle.dumps(pickles, protocol=4), mtime=0)
    (DATA / f"pickles-{release}.pickle.gz").write_bytes(packed)


if __name__ == "__main__":
    record(sys.argv[1])
