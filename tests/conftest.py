import gc
import warnings

import pytest

pytest.register_assert_rewrite("support")


@pytest.fixture
def without_kernels(monkeypatch):
    monkeypatch.setattr("ipt_sparse._native.kernels", None)


@pytest.fixture(params=[False, True], ids=["plain", "compiled"])
def either_backend(request):
    if not request.param:
        request.getfixturevalue("without_kernels")


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    """PySCF leaves temporary files open. Collected later, they would fail some other test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        gc.collect()
