import shutil
import sys
from functools import cache

import pytest

from bench_vs_primme.gpu import why_no_gpu

from .device import Device
from .stand_in import MODULES
from .stand_in.kernels import COMPILER

_why_no_gpu = cache(why_no_gpu)


@pytest.fixture
def stand_in(monkeypatch):
    if not shutil.which(COMPILER):
        pytest.skip(f"the stand-in for CuPy needs {COMPILER} to run the kernels")
    for name, module in MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    return Device()


@pytest.fixture(params=["stand-in", "cupy"])
def device(request):
    if request.param == "stand-in":
        return request.getfixturevalue("stand_in")
    if reason := _why_no_gpu():
        pytest.skip(reason)
    return Device()
