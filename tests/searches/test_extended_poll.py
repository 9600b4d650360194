"""Integers whose better values are feasible only once the continuous variables have moved far."""

import numpy as np
import pytest

import madsopt


def pumps(x):
    """Fewer pumps must each be larger. With sizes of 8 / count, the cost rises with each count, so 1 and 1 is best."""
    counts, sizes = x[:2], x[2:]
    return [counts.sum() + 0.1 * sizes.sum(), *(8 - counts * sizes)]


@pytest.mark.parametrize("seed", range(3))
def test_a_better_node_is_found_although_its_neighbourhood_is_infeasible(seed):
    bounds, stated = [(1, 6)] * 2 + [(0.5, 9)] * 2, {"outputs": "OBJ PB PB", "integrality": [1, 1, 0, 0], "seed": seed}
    result = madsopt.minimize(pumps, [4, 4, 2, 2], bounds=bounds, max_evals=100, **stated)
    assert result.x == pytest.approx([1, 1, 8, 8], abs=1e-3)


def test_it_ends_when_the_nodes_with_a_lower_objective_cannot_be_made_feasible():
    bounds, stated = [(1, 6)] * 2 + [(0.5, 4.5)] * 2, {"outputs": "OBJ PB PB", "integrality": [1, 1, 0, 0]}
    spent = []
    for budget in (300, 400):
        result = madsopt.minimize(pumps, [4, 4, 2, 2], bounds=bounds, max_evals=budget, **stated)
        spent += [row["evaluations"] for row in result.searches if row["search"] == "extended poll"]
        assert result.x == pytest.approx(np.array([2, 2, 4, 4]), abs=1e-3)
    assert spent[0] == spent[1] > 0
