"""The progress bar, for terminals and notebooks."""

from collections import Counter

import numpy as np
from tqdm.auto import tqdm

from .._result import Sweep


class ProgressBar:
    def __init__(self, k: int) -> None:
        layout = "{desc} {bar} {n}/{total} pairs [{elapsed}{postfix}]"
        self._bar = tqdm(total=k, desc="ipt_sparse", bar_format=layout, miniters=0)
        self._converged: Counter[int] = Counter()

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def show(self, sweep: Sweep) -> None:
        self._converged[sweep.group] = int(np.count_nonzero(sweep.converged))
        worst = sweep.residual_norms.max(initial=0)
        rows = getattr(sweep, "rows", None)
        stage = f"sweep {sweep.iteration}" if rows is None else f"basis of {rows:,} states"
        self._bar.set_postfix_str(f"{stage}, worst residual {worst:.1e}", False)
        self._bar.update(min(self._converged.total(), self._bar.total) - self._bar.n)
