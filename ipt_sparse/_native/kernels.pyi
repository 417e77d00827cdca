# The header of each topic in src/ says what its kernels do, and which arrays they take.
from collections.abc import Callable
from typing import Any, NewType, TypeAlias

from numpy.typing import NDArray

from .._backends.series import Partition, Terms
from .._product.moves import Moves
from ..pyscf._fci.frames import Frame, Matrix
from ..pyscf._fci.sector import Rows
from ..pyscf._fci.tables import Additions, Families, Links, Sums

_A: TypeAlias = NDArray[Any]
_Csr: TypeAlias = tuple[_A, _A, _A]
_Pattern = NewType("_Pattern", object)
_CheckedCsr: TypeAlias = tuple[_Pattern, _A]
_Strip: TypeAlias = tuple[_Csr, _A, _A]
_StepRule: TypeAlias = tuple[_A, _A, _A, _A, _A, _A, _A]
_Targets: TypeAlias = tuple[int, _A, _A, Links]
_Densities: TypeAlias = tuple[_A, _A, _A, Frame, bool]

COMPILER: str
SERIES_LANES: int

def instruction_sets() -> list[str]: ...
def run_tasks(task: Callable[[int], object], count: int, threads: int, /) -> None: ...

# sweep.hpp
def measure(
    vectors: _A, images: _A, rule: _StepRule, history: _A, slots: _A, sums: _A, threads: int, /
) -> None: ...
def step_dots(history: _A, active: _A, slots: _A, sums: _A, threads: int, /) -> None: ...
def advance(
    vectors: _A, active: _A, weights: _A, history: _A, slots: _A, out: int, threads: int, /
) -> None: ...
def dots(left: _A, right: _A, sums: _A, threads: int, /) -> None: ...
def residual_squares(vectors: _A, images: _A, values: _A, squares: _A, threads: int, /) -> None: ...
def add_multiple(vector: _A, factor: float, other: _A, threads: int, /) -> None: ...

# algebra.hpp
def inner(left: _A, right: _A, products: _A, threads: int, /) -> None: ...
def project(
    vectors: _A, duals: _A, images: _A, columns: _A, values: _A, products: _A, threads: int, /
) -> None: ...
def combine(weights: _A, source: _A, columns: _A, out: _A, threads: int, /) -> None: ...
def peaks(block: _A, rows: _A, threads: int, /) -> None: ...

# vectors.hpp
def smallest(score: _A, below: float, rows: _A, /) -> int: ...
def next_direction(
    direction: _A, factor: float, weights: _A, residual: _A, threads: int, /
) -> None: ...
def next_residual(
    residual: _A, factor: float, image: _A, weights: _A, threads: int, /
) -> float: ...

# small.hpp
def ritz_in_block(
    gram: _A,
    matrix: _A,
    live: _A,
    limits: tuple[float, float, float],
    values: _A,
    weights: _A,
    overlaps: _A,
    room: _A,
    /,
) -> int: ...
def anderson_weights(gram: _A, valid: _A, damping: float, weights: _A, /) -> None: ...

# layout.hpp
def interleave(block: _A, active: _A, rows: _A | None, operand: _A, threads: int, /) -> None: ...
def deinterleave(product: _A, rows: _A | None, active: _A, block: _A, threads: int, /) -> None: ...
def touched_rows(product: _A, places: _A, extent: int, touched: _A, threads: int, /) -> None: ...

# csr.hpp
def csr_check(starts: _A, columns: _A, width: int, threads: int, /) -> _Pattern: ...
def csr_times(matrix: _CheckedCsr, x: _A, active: _A, images: _A, threads: int, /) -> None: ...
def csr_gershgorin(
    matrix: _Csr, offset: int, width: int, diagonal: _A, radius: _A, threads: int, /
) -> complex: ...
def csr_off_diagonal(matrix: _Csr, scale: float, entries: _A, threads: int, /) -> None: ...
def csr_residual_squares(
    adjoint: _Csr, vectors: _Csr, values: _A, squares: _A, zeros: _A, /
) -> None: ...
def csr_count_selected(matrix: _Csr, rows: _A, places: _A, counts: _A, threads: int, /) -> None: ...
def csr_copy_selected(
    matrix: _Csr, rows: _A, places: _A, selected: _Csr, threads: int, /
) -> None: ...

# csr_strip.hpp
def strip_block(strip: _Strip, block: _A, /) -> None: ...
def strip_transpose(strip: _Strip, starts: _A, owners: _A, values: _A, sums: _A, /) -> None: ...
def strip_square(starts: _A, owners: _A, values: _A, weights: _A, square: _A, /) -> None: ...
def strip_largest_terms(
    strip: _Strip, amplitudes: _A, cutoff: float, places: _A, columns: _A, terms: _A, /
) -> int: ...
def csr_connected(pattern: _Pattern, row: int, reached: _A, queue: _A, /) -> None: ...

# series.hpp
def sum_series(
    couplings: _CheckedCsr,
    partition: Partition,
    terms: Terms,
    passes: int,
    steps: _A,
    changes: _A,
    room: _A,
    /,
) -> int: ...

# product_states.hpp
def state_keys(occupations: _A, weights: _A, keys: _A, /) -> None: ...
def state_decode(dims: _A, first_row: int, occupations: _A, /) -> None: ...
def state_move(moves: Moves, chosen: _A, occupations: _A, /) -> None: ...
def state_table(keys: _A, slots: _A, /) -> None: ...
def state_discs(moves: Moves, used: int, occupations: _A, diagonal: _A, radius: _A, /) -> None: ...
def state_multiply(
    moves: Moves, occupations: _A, rows: _A, strides: _A, x: _A, y: _A, /
) -> None: ...
def state_entries(
    moves: Moves,
    occupations: _A,
    keys: _A,
    weights: _A,
    slots: _A,
    least: _A,
    first: int,
    out: tuple[_A, ...],
    /,
) -> int: ...
def state_residuals(
    moves: Moves,
    occupations: _A,
    keys: _A,
    weights: _A,
    levels: _A,
    vectors: _A,
    values: _A,
    starts: _A,
    ends: _A,
    slots: _A,
    out: tuple[_A, ...],
    /,
) -> int: ...
def state_second_order(
    levels: _A, residuals: _A, values: _A, cutoffs: _A, squares: _A, shifts: _A, strong: _A, /
) -> None: ...

# fci.hpp
def fci_spread(x: _A, rows: Rows, matrix: Matrix, threads: int, /) -> None: ...
def fci_keep_triangle(rows: Rows, matrix: Matrix, threads: int, /) -> None: ...
def fci_collect(
    out: _A, rows: Rows, matrix: Matrix, diagonal: _A, x: _A, threads: int, /
) -> None: ...
def fci_add_transpose(
    total: Matrix, matrix: Matrix, symmetry: int, sign: int, threads: int, /
) -> None: ...
def fci_flip(flipped: Matrix, matrix: Matrix, symmetry: int, threads: int, /) -> None: ...
def fci_panel_width(itemsize: int, rows: int, /) -> int: ...
def fci_same_spin(
    out: _A, matrix: Matrix, symmetry: int, families: Sums, integrals: _A, panels: _A, /
) -> None: ...
def fci_opposite_spin(
    total: Matrix,
    matrix: Matrix,
    targets: _Targets,
    beta: tuple[Sums, _A, _A, _A],
    cuts: _A,
    share_columns: bool,
    panels: _A,
    /,
) -> None: ...
def fci_exchange_spins(
    total: Matrix, matrix: Matrix, targets: _Targets, beta: Links, ranks: _A, factor: float, /
) -> None: ...
def fci_same_spin_density(densities: _Densities, families: Families, threads: int, /) -> None: ...
def fci_opposite_spin_density(
    densities: _Densities,
    rests: _A,
    alpha: Additions,
    beta: Additions,
    orbsym: _A,
    symmetry: int,
    parity: int,
    amplitudes: _A,
    /,
) -> None: ...
