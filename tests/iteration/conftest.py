import pytest

from ipt_sparse._iteration.fixed_point import BlockMap
from ipt_sparse._iteration.ritz import Ritz


@pytest.fixture(autouse=True)
def iterates(request, monkeypatch):
    """A test here fails if LAPACK or the model space alone has done all its work."""
    sweeps = []

    def counted(sweep):
        return lambda self, columns: (sweeps.append(len(columns)), sweep(self, columns))[1]

    for kind in (BlockMap, Ritz):
        monkeypatch.setattr(kind, "sweep", counted(kind.sweep))
    yield
    assert sweeps or request.node.get_closest_marker("no_sweeps"), "the iteration never ran"
