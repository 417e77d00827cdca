"""Device arrays that live in NumPy's memory, but refuse all that CuPy's refuse, and more.

The tables list the whole of what may be used, with its parameters. `test_real_cupy` checks them
against the real package, so a name that the solver starts to use has to be added here.
"""

from dataclasses import dataclass
from operator import attrgetter
from types import SimpleNamespace

import numpy as np

FUNCTIONS = {
    "arange": "start stop",
    "argsort": "a",
    "array": "obj",
    "asarray": "a dtype",
    "ascontiguousarray": "a dtype",
    "concatenate": "tup axis",
    "count_nonzero": "a",
    "diag": "v",
    "empty": "shape dtype",
    "empty_like": "prototype",
    "fill_diagonal": "a val",
    "flatnonzero": "a",
    "full": "shape fill_value",
    "hstack": "tup",
    "linalg.solve": "a b",
    "nonzero": "a",
    "partition": "a kth",
    "searchsorted": "a v",
    "stack": "tup",
    "vdot": "a b",
    "vstack": "tup",
    "where": "condition x y",
    "zeros": "shape dtype",
    "zeros_like": "a",
}
UFUNCS = {
    *("add", "subtract", "multiply", "divide", "remainder", "negative", "power", "matmul"),
    *("absolute", "sign", "sqrt", "maximum", "minimum", "isfinite"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("bitwise_and", "bitwise_or", "bitwise_xor", "invert", "right_shift"),
}
METHODS = {
    "all": "",
    "any": "",
    "argmax": "axis",
    "astype": "dtype * copy",
    "conj": "",
    "copy": "",
    "diagonal": "",
    "max": "axis",
    "ravel": "",
    "reshape": "shape",
    "sum": "axis dtype",
    "view": "dtype",
}
ATTRIBUTES = {"shape", "ndim", "size", "dtype", "itemsize", "nbytes", "T", "real", "imag"}

# The size of their result depends on the data, so the host has to wait for it.
_WAITING = ("flatnonzero", "nonzero")
# How many leading arguments must be device arrays. NumPy would take numbers and lists too.
_ARRAYS_FIRST = {
    **dict.fromkeys(["argsort", "ascontiguousarray", "count_nonzero", "diag", "empty_like"], 1),
    **dict.fromkeys(["fill_diagonal", "flatnonzero", "nonzero", "partition", "where"], 1),
    **dict.fromkeys(["linalg.solve", "matmul", "searchsorted", "vdot"], 2),
    "zeros_like": 1,
}
_JOINING = ("concatenate", "hstack", "stack", "vstack")


@dataclass
class Traffic:
    """`waits` counts the times that the host needed something from the device."""

    waits: int = 0
    bytes_down: int = 0
    bytes_up: int = 0
    launches: int = 0


traffic = Traffic()


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __module__ = "cupy"
    device = SimpleNamespace(id=0)

    def __init__(self, memory):
        self.memory = np.asarray(memory)
        if self.memory.dtype.kind not in "biufc" or self.memory.dtype.char in "gG":
            raise ValueError(f"Unsupported dtype {self.memory.dtype}")

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        if method != "__call__" or ufunc.__name__ not in UFUNCS:
            return NotImplemented
        result = _run(ufunc.__name__, ufunc, inputs, {} if out is None else {"out": out})
        return result if out is None else out[0]

    def __array_function__(self, func, types, args, kwargs):
        name = ".".join([*func.__module__.split(".")[1:], func.__name__])
        return function(name)(*args, **kwargs) if name in FUNCTIONS else NotImplemented

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            value = getattr(self.memory, name)
            return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value
        if name in METHODS:
            return _restricted(name, METHODS[name], getattr(self.memory, name))
        raise AttributeError(f"the stand-in's tables do not list ndarray.{name}")

    @property
    def flags(self):
        flags = self.memory.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        picked = self.memory[_index(key)]
        # CuPy gathers into C order, whatever the order of the source.
        view = np.may_share_memory(picked, self.memory)
        return ndarray(picked if view else np.asarray(picked, order="C"))

    def __setitem__(self, key, value):
        if np.iscomplexobj(on_device(value)) and self.dtype.kind != "c":
            raise TypeError("an imaginary part would be discarded")
        index, source = _index(key), on_device(value)
        _check_assignment(self.memory, index, source)
        self.memory[index] = source

    def get(self):
        traffic.waits += 1
        traffic.bytes_down += self.nbytes
        return self.memory.copy()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __complex__(self):
        return complex(self.get())


def on_device(operand):
    """The memory behind an operand, which must not be an array on the host."""
    if isinstance(operand, ndarray):
        return operand.memory
    if isinstance(operand, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: host and device are mixed")
    if isinstance(operand, list | tuple):
        return type(operand)(map(on_device, operand))
    return operand


def upload(array, dtype=None):
    if isinstance(array, ndarray):
        return array if dtype is None or array.dtype == dtype else array.astype(dtype)
    copy = ndarray(np.array(array, dtype))
    traffic.bytes_up += copy.nbytes
    return copy


def function(name):
    """The stand-in for `cupy.<name>`."""
    if name == "asarray":
        return upload
    if name in UFUNCS:
        return _restricted(name, "x1 x2 * out", getattr(np, name))
    implementation = _DIFFERENT.get(name) or attrgetter(name)(np)
    return _restricted(name, FUNCTIONS[name], implementation)


def _restricted(name, parameters, implementation):
    def call(*args, **kwargs):
        positional = parameters.partition("*")[0].split()
        if len(args) > len(positional) or not set(kwargs) <= set(parameters.split()):
            raise TypeError(f"the stand-in's tables list only {name}({parameters})")
        traffic.waits += name in _WAITING
        return _run(name, implementation, args, kwargs)

    return call


def _run(name, implementation, args, kwargs):
    arrays = args[0] if name in _JOINING else args[: _ARRAYS_FIRST.get(name, 0)]
    elementwise = name in UFUNCS or name == "where"
    lists = elementwise and any(isinstance(arg, list | tuple) for arg in args)
    if lists or not all(isinstance(array, ndarray) for array in arrays):
        raise TypeError(f"Unsupported type: {name} was given something that is not on the device")
    with np.errstate(all="ignore"):
        result = implementation(*on_device(args), **{k: on_device(v) for k, v in kwargs.items()})
    if isinstance(result, tuple):
        return tuple(map(ndarray, result))
    if (elementwise or name in _JOINING) and "out" not in kwargs:
        result = np.asarray(result, order="C")  # NumPy would keep the order of the operands
    return None if result is None else ndarray(result)


def _index(key):
    parts = on_device(key if isinstance(key, tuple) else (key,))
    if any(isinstance(part, list) for part in parts):
        raise TypeError("a list as an index is a hidden upload")
    kinds = [part.dtype.kind for part in parts if isinstance(part, np.ndarray)]
    if "b" in kinds and len(kinds) > 1:
        raise ValueError("a mask must be the only array in an index")
    if kinds and any(isinstance(part, np.generic) for part in parts):
        raise IndexError("a NumPy integer is no index beside an array")
    traffic.waits += "b" in kinds
    return parts


def _check_assignment(memory, index, source):
    """A GPU writes all elements at once, so the outcome must not depend on their order."""
    target = memory[index]
    if isinstance(source, list | tuple) or np.ndim(source) > target.ndim:
        raise ValueError("the value must be a number, or an array with no extra dimension")
    rows = [part for part in index if isinstance(part, np.ndarray)]
    if np.ndim(source) and len(rows) == 1 and rows[0].dtype.kind != "b":
        assert len(np.unique(rows[0])) == rows[0].size, "a repeated index has no defined winner"
    if np.shares_memory(memory if rows else target, source):
        same = target.__array_interface__ == source.__array_interface__
        assert same, "the value overlaps its destination"


def _partition(a, kth):
    """CuPy takes all but a Python int for a sequence."""
    (kth,) = (kth,) if isinstance(kth, int) else kth
    return np.partition(a, kth)


def _poisoned(shape, dtype=float):
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else -1, dtype)


def _solve(a, b):
    """CuPy does not report a singular matrix."""
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        return b * np.nan


_DIFFERENT = {
    "argsort": lambda a: np.argsort(a, kind="stable"),
    "empty": _poisoned,
    "empty_like": lambda prototype: _poisoned(prototype.shape, prototype.dtype),
    "linalg.solve": _solve,
    "partition": _partition,
}
