"""The driver that FCI, the excited states and stored matrices share, on sectors of known levels."""

import numpy as np
import pytest

from ipt_sparse._services import Clearance, Sector, find_lowest


class Levels(Sector):
    """Its estimates are off by `bias`, and it cannot be solved for more than `most` roots."""

    def __init__(self, levels, bias=0.0, most=np.inf):
        super().__init__(len(levels))
        self.levels, self.bias, self.most, self.leads = np.sort(levels), bias, most, []

    def estimates(self, count):
        return self.levels[:count] + self.bias

    def solve(self, count, lead):
        self.asked, self.values = count, self.levels[:count].tolist()
        self.leads.append(lead)

    def test(self, last):
        return Clearance(True) if self.levels[self.asked] >= last else Clearance(False, self.asked)

    def first_count(self, share):
        return min(share, self.most)

    def next_count(self, lead, last, lacking):
        return self.asked + 1 if self.asked < self.most else 0


@pytest.mark.parametrize("k", [1, 4, 11, 50])
@pytest.mark.parametrize("seed", range(3))
def test_estimates_do_not_decide_the_answer(seed, k):
    rng = np.random.default_rng(seed)
    sectors = [Levels(rng.integers(9, size=n), 20 * rng.normal()) for n in (1, 3, 8, 12)]
    assert find_lowest(sectors, k)
    found = sorted(value for sector in sectors for value in sector.values)
    assert found[:k] == sorted(level for sector in sectors for level in sector.levels)[:k]


def test_a_failed_test_gives_the_next_solve_its_lead():
    hidden = Levels([0, 1, 9], bias=10)
    assert find_lowest([Levels([2, 3, 4]), hidden], 2)
    assert hidden.leads == [0, 1]


@pytest.mark.parametrize("k", [2, 6])
def test_a_sector_that_cannot_go_on_leaves_the_answer_unsure(k):
    assert not find_lowest([Levels([2, 3, 4]), Levels([0, 1, 9], bias=10, most=1), Levels([5])], k)
