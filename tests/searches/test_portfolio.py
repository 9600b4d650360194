"""Each kind of problem is solved to its known optimum, on a budget that the poll alone could not manage with."""

import zlib
from itertools import groupby

import numpy as np
import pytest
from scipy.optimize import rosen

import madsopt
from madsopt.mads.engine import Mads
from madsopt.problem.proposer import Evaluation
from madsopt.searches.portfolio import PATIENCE, Allocation, Portfolio
from madsopt.searches.search import Search
from madsopt.settings.reader import settings_from

pytestmark = pytest.mark.filterwarnings("ignore:.*this runs")

BOX = [(-5, 5)] * 3


def used(result):
    return {row["search"] for row in result.searches} - {"start"}


def failing_outside_a_ball(x):
    return x.sum() if x @ x <= 3 else np.nan


def two_wells(x):
    return min(np.sum((x - 2) ** 2), np.sum((x + 3) ** 2) / 2 - 1)


def jittery(x):
    return np.sum((x - 1) ** 2) * (1 + 0.02 * np.sin(1e9 * x @ [1, 2, 3]))


PROBLEMS = {  # function, outputs, integers, usual need, least value, tolerance
    "valley": (rosen, "OBJ", 0, 250, 0, 1e-8),
    "kinks": (lambda x: np.abs([[1, 2, 0], [0, 1, 3], [2, 0, 1]] @ x - 1).sum(), "OBJ", 0, 200, 0, 1e-6),
    "noise": (jittery, "OBJ", 0, 150, 0, 1e-5),
    "inequality": (lambda x: [x.sum(), x @ x - 3], "OBJ PB", 0, 80, -3, 1e-6),
    "equality": (lambda x: [x @ x, np.prod(x) - 8], "OBJ EQPB", 0, 100, 12, 1e-5),
    "failing region": (failing_outside_a_ball, "OBJ", 0, 250, -3, 0.03),
    "yes or no": (lambda x: [x.sum(), float(x @ x > 3)], "OBJ EB", 0, 250, -3, 0.03),
    "two basins": (two_wells, "OBJ", 0, 250, -1, 1e-6),
    "integers": (
        lambda x: np.sum((x - [3.4, -2.2, 0.7]) ** 2) + (x[0] + x[1] - x[2] - 0.3) ** 2,
        "OBJ",
        2,
        80,
        0.2,
        1e-8,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_reached(name):
    function, outputs, integers, budget, least, tolerance = PROBLEMS[name]
    result = madsopt.minimize(
        function,
        [1, 0, 0.5] if name != "two basins" else [2, 1, 2],
        bounds=BOX,
        outputs=outputs,
        integrality=np.arange(3) < integers,
        max_evals=2 * budget,  # Runs differ between machines, and F_TARGET ends this one early.
        options={"F_TARGET": least + 0.99 * tolerance},
    )
    assert result.success
    assert result.fun == pytest.approx(least, abs=tolerance)


@pytest.mark.parametrize("name", ["failing region", "yes or no"])
def test_a_curved_edge_is_followed_from_every_start(name):
    function, outputs, _, budget, least, tolerance = PROBLEMS[name]
    settings = {"bounds": BOX, "outputs": outputs, "max_evals": 2 * budget, "options": {"F_TARGET": least + tolerance}}
    for start in [[0, 0, 0], [0.5, -1, 0.2], [-0.3, 1, 1], [1, 1, 0], [0, 0.2, -1], [-1, 0, 0]]:
        assert madsopt.minimize(function, start, **settings).fun == pytest.approx(least, abs=tolerance), start


@pytest.mark.parametrize("seed", [0, 1])
def test_a_descent_that_has_reached_the_noise_leaves_budget_for_other_basins(seed):
    def bowl(x):
        return np.sum((x - 0.3) ** 2) + 1e-3 * np.random.default_rng([zlib.crc32(x.tobytes()), seed]).random()

    result = madsopt.minimize(bowl, [2, -1], bounds=BOX[:2], max_evals=300, seed=seed)
    assert result.fun < 1e-3
    assert np.isin(result.history["origin"], ["global search", "restart search"]).mean() > 1 / 3


@pytest.mark.parametrize("regular", [False, True])
def test_tiny_gains_do_not_put_the_poll_off(regular):
    class Creeping(Search):
        """Every step is a success, and gains next to nothing: ten cells of the mesh."""

        name = "creeping"

        def step(self):
            state = self._state
            yield state.request(state.archive.u[state.incumbent] - 10 * state.mesh.search_size, self.name)

    def portfolio(state):
        return Portfolio(state, [Creeping(state)] * regular, [Creeping(state)] * (not regular))

    mads, origins = Mads(settings_from({"DIMENSION": 2, "X0": [[4, 4], [3, 3]], "MAX_BB_EVAL": 200}), portfolio), []
    for _ in range(200):
        origins.append((trial := mads.ask()).origin)
        mads.tell(Evaluation(trial, trial.x.sum(keepdims=True)))
    assert max(len(list(run)) for origin, run in groupby(origins) if origin == "creeping") <= PATIENCE * 3 + 1
    assert mads.answer().f < 5.9


class Claiming(Search):
    def __init__(self, weight, is_global=False, is_sequential=False):
        self.weight, self.is_global, self.is_sequential = weight, is_global, is_sequential

    def allocation_weight(self, landscape):
        return self.weight

    def step(self):
        yield from ()


def allotted(searches, costs, gains, turns=2000):
    """Each search's share of the evaluations."""
    allocation, spent = Allocation(searches, 3), np.zeros(len(searches))
    for _ in range(turns):
        chosen = allocation.begin(shares := allocation.shares())
        allocation.end(chosen, shares, costs[chosen], gains[chosen], 0.0)
        spent[chosen] += costs[chosen]
    return spent / spent.sum()


def test_evaluations_are_shared_by_weight_whatever_a_step_costs():
    shares = allotted([Claiming(6.0), Claiming(3.0), Claiming(1.0), Claiming(0.0)], [1, 5, 2, 1], [0] * 4)
    assert shares == pytest.approx([0.6, 0.3, 0.1, 0], abs=0.005)


def test_a_search_that_gains_gets_the_reward():
    """Both weigh 5, and the one that makes every gain gets all 10 of the reward."""
    assert allotted([Claiming(5.0), Claiming(5.0)], [1, 1], [0, 1]) == pytest.approx([0.25, 0.75], abs=0.005)


def test_after_a_change_of_basin_a_descent_that_gains_little_yields():
    allocation = Allocation([Claiming(300.0), Claiming(5.0, is_global=True)], 3)
    allocation.end(1, allocation.shares(), 1, 100.0, 1e-9)
    assert allocation.landscape.basin_changes == 1
    assert allocation.shares()[0] > 0.8  # The new basin gets a first descent.
    for _ in range(9):
        allocation.end(0, allocation.shares(), 1, 1e-3, 1e-9)
    assert allocation.shares()[0] < 0.1


def test_a_sequential_search_gets_one_worker_at_a_time():
    allocation = Allocation([Claiming(300.0, is_sequential=True), Claiming(1.0)], 3)
    assert [allocation.begin(allocation.shares()) for _ in range(3)] == [0, 1, 1]


@pytest.mark.parametrize("factors", [(1, 1, 1), (1e6, 1, 1), (1, 1e6, 1), (1, 1, 1e6), (1e-6, 1e-6, 1e-6)])
def test_units_do_not_matter(factors):
    variable, objective, constraint = factors

    def function(x):
        a, b = x[0] / variable, x[1]
        return objective * (np.exp(a) + (b - 2) ** 2 - 3 * a), constraint * (a**2 + b**2 - 1)

    options = {"F_TARGET": objective * 1.67}  # The least value is 1.6653, by SLSQP.
    bounds = [(-3 * variable, 3 * variable), (-3, 3)]
    result = madsopt.minimize(
        function, [-2 * variable, -2], bounds=bounds, outputs="OBJ PB", max_evals=60, options=options
    )
    assert result.success
    assert result.fun <= objective * 1.67


def test_eight_workers_need_far_fewer_rounds_than_one():
    def rounds(workers):
        optimizer, count = madsopt.Optimizer([-1, 2, 0.5], bounds=BOX, max_evals=2000, options={"F_TARGET": 1e-4}), 0
        while not optimizer.done:
            count += 1
            for x in [x for _ in range(workers) if (x := optimizer.ask()) is not None]:
                optimizer.tell(x, np.sum((x - 1) ** 4 + (x - np.roll(x, 1)) ** 2))
        return count

    assert rounds(8) < rounds(1) / 2


@pytest.mark.parametrize(
    ("keyword", "search"),
    [
        ("QUAD_MODEL_SEARCH", "quadratic search"),
        ("BUNDLE_SEARCH", "bundle search"),
        ("GLOBAL_SEARCH", "global search"),
        ("VNS_MADS_SEARCH", "restart search"),
        ("NM_SEARCH", "Nelder-Mead search"),
    ],
)
def test_each_search_has_a_switch(keyword, search):
    for on in (True, False):
        result = madsopt.minimize(lambda x: np.abs(x - 1).max(), [3, 0], max_evals=130, options={keyword: on})
        assert (search in used(result)) == on
        assert sum(row["evaluations"] for row in result.searches) == 130
        assert sum(row["gain"] for row in result.searches) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "searches"),
    [
        ({"QUAD_MODEL_SEARCH": "no", "NM_SEARCH": "no"}, {"speculative search"}),
        ({"CS_OPTIMIZATION": "yes"}, set()),
        ({"NM_OPTIMIZATION": "yes"}, {"Nelder-Mead search"}),
        ({"QUAD_MODEL_OPTIMIZATION": "yes"}, {"quadratic search"}),
        ({"VNS_MADS_OPTIMIZATION": "yes"}, {"quadratic search", "restart search"}),
        ({"SGTELIB_MODEL_EVAL": "yes"}, {"surrogate search"}),
        ({"RANDOM_ALGO_OPTIMIZATION": "yes"}, {"Latin hypercube"}),
    ],
)
def test_nomads_other_algorithms_run_their_counterparts(options, searches):
    result = madsopt.minimize(lambda x: np.sum((x - 1.3) ** 2), [-4, 4], bounds=BOX[:2], max_evals=120, options=options)
    assert used(result) - {"poll"} == searches
    assert result.fun < 0.01


def test_two_algorithms_at_once_are_refused():
    with pytest.raises(ValueError, match="choose one algorithm"):
        madsopt.minimize(rosen, [0, 0], options={"CS_OPTIMIZATION": "yes", "NM_OPTIMIZATION": "yes"})


def test_a_speculative_step_is_four_times_the_polls():
    seen = []
    options = {"QUAD_MODEL_SEARCH": "no", "NM_SEARCH": "no"}
    madsopt.minimize(lambda x: seen.append(x[0]) or x[0], [20], max_evals=6, options=options)
    assert [x for x in seen if x <= 20][:4] == [20, 18, 12, -6]  # As NOMAD's.


def test_nelder_mead_runs_when_it_is_asked_for_at_any_dimension():
    result = madsopt.minimize(lambda x: x @ x, np.ones(31), max_evals=80, options={"NM_OPTIMIZATION": True})
    assert "Nelder-Mead search" in used(result)


def test_the_polls_that_a_descent_needs_for_its_last_digits_take_little_of_the_budget():
    """Each full poll would try 19 other categories around each of two centres."""
    result = madsopt.minimize(
        lambda x: [x[1] + x[2] + x[0], x[1:] @ x[1:] - 2],
        [0, 1, 0.5],
        bounds=[(0, 19), (-5, 5), (-5, 5)],
        outputs="OBJ PB",
        max_evals=45,
        options={"BB_INPUT_TYPE": "( C R R )", "F_TARGET": -2 + 1e-7},
    )
    assert result.stop_keyword == "F_TARGET"
    assert 0 < sum(row["evaluations"] for row in result.searches if row["search"] == "poll") < 19
