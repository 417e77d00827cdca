import shutil
import sys
from functools import cache

import pytest

from bench_vs_primme.gpu import why_no_gpu

from .device import Device
from .stand_in import MODULES
from .stand_in.kernels import COMPILER

_why_no_gpu = cache(why_no_gpu)


def pytest_runtest_setup(item):
    """Skipping here, and not in the fixtures, makes one line of each reason in the summary."""
    kind = item.callspec.params.get("device") if hasattr(item, "callspec") else None
    if kind == "cupy" and _why_no_gpu():
        pytest.skip(_why_no_gpu())
    if (kind == "stand-in" or "stand_in" in item.fixturenames) and not shutil.which(COMPILER):
        pytest.skip(f"the stand-in for CuPy needs {COMPILER} to run the kernels")


@pytest.fixture
def stand_in(monkeypatch):
    for name, module in MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    return Device()


@pytest.fixture(params=["stand-in", "cupy"])
def device(request):
    return request.getfixturevalue("stand_in") if request.param == "stand-in" else Device()
