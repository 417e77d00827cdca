"""SuperLU counts in 32 bits. Matrices that large take gigabytes, so the limit is lowered."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from support import check, wanted

from ipt_sparse import NoConvergence, eigsh_near

N = 4000
LINE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N), format="csr")
SPECTRUM = 4 * np.sin(np.pi * np.arange(1, N + 1) / (2 * N + 2)) ** 2
LIMIT = "ipt_sparse._operators.factors._LARGEST_COUNT"


def test_a_long_line_gets_panels_whose_work_space_can_be_counted(monkeypatch):
    """As for n = 1.25e7, where the usual 20 columns need over 2**31 bytes."""
    limit, panels, factorise = int(2**31 / 1.25e7 * N), [], scipy.sparse.linalg.splu

    def splu(*arguments, **options):
        panels.append(options.get("panel_size") or 20)
        return factorise(*arguments, **options)

    monkeypatch.setattr(LIMIT, limit)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    check(LINE, eigsh_near(LINE, 2, sigma=1.0), wanted(SPECTRUM, 2, sigma=1.0))
    assert panels and (2 * max(panels) + 5) * 4 * N <= limit


def test_past_the_limit_the_refusal_names_it(monkeypatch):
    monkeypatch.setattr(LIMIT, 10 * N)
    with pytest.raises(NoConvergence, match="SuperLU's 32-bit sizes"):
        eigsh_near(LINE, 2, sigma=1.0)
