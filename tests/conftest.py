import pytest

pytest.register_assert_rewrite("support")


@pytest.fixture
def without_kernels(monkeypatch):
    monkeypatch.setattr("ipt_sparse._native.kernels", None)


@pytest.fixture(params=[False, True], ids=["plain", "compiled"])
def either_backend(request):
    if not request.param:
        request.getfixturevalue("without_kernels")
