"""Benchmarks of ipt_sparse against PRIMME, SciPy and LAPACK: ``python -m bench_vs_primme``.

``race(matrix, k)`` runs the same contest on a matrix of your own.
"""

from typing import TYPE_CHECKING, Any

from . import _aliases

if TYPE_CHECKING:
    from ._racing import Race, race

__all__ = ["Race", "race"]

_aliases.install()


def __getattr__(name: str) -> Any:
    # Loaded on demand, so that `bench_vs_primme.problems` needs only NumPy and SciPy.
    if name in __all__:
        from . import _racing

        return getattr(_racing, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
