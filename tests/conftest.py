import pytest

pytest.register_assert_rewrite("support")


@pytest.fixture(params=[False, True], ids=["plain", "compiled"])
def either_backend(request, monkeypatch):
    monkeypatch.setattr("ipt_sparse._backends.cpu.worth_compiling", lambda *_: request.param)
