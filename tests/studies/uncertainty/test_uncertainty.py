"""Problems whose answers are known in closed form."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import norm

import madsopt

BOUNDS = [(0, 4), (None, None)]
NORMAL = {"UNCERTAIN_VARIABLE": "1 NORMAL 0 1"}
TAIL = norm.pdf(norm.ppf(0.9)) / 0.1


@pytest.fixture
def scenarios(tmp_path):
    (tmp_path / "w.smp").write_text("4 1\n-1 0.5\n0 0.3\n1 0.15\n2 0.05\n")
    return {"SCENARIO_FILE": f'1 "{tmp_path / "w.smp"}"'}


def tilted(x):
    """If c is the risk of w = x[1], the best x[0] is 2 - c/2, with the value 2c - c²/4."""
    return (x[0] - 2) ** 2 + x[0] * x[1]


def solve(function, options, x0=(3, 0), bounds=BOUNDS, **more):
    return madsopt.minimize(function, x0, bounds=bounds, options=options, **more)


@pytest.mark.parametrize(
    ("risk", "c"),
    [("MEAN", -0.25), ("MEAN_STD 1", 0.7875**0.5 - 0.25), ("VAR 0.9", 1), ("CVAR 0.9", 1.5), ("VAR 1", 2)],
)
def test_weighted_scenarios(scenarios, risk, c):
    result = solve(tilted, scenarios | {"RISK_MEASURE": risk})
    assert (result.x[0], result.fun) == pytest.approx((2 - c / 2, 2 * c - c * c / 4), abs=1e-4)
    assert result.nfev == 4 * result.designs
    assert result.outcomes["weights"] == pytest.approx([0.5, 0.3, 0.15, 0.05])
    assert result.outcomes["values"] == pytest.approx([tilted([result.x[0], w]) for w in (-1, 0, 1, 2)])
    assert result.outcomes["std"] == pytest.approx(result.x[0] * 0.7875**0.5)


@pytest.mark.parametrize(
    ("risk", "c", "error"),
    [("MEAN", 0, 1e-3), ("MEAN_STD 1", 1, 0.01), ("VAR 0.9", 1.28155, 0.1), ("CVAR 0.9", TAIL, 0.01)],
)
def test_a_normal_input_with_one_sample_for_all_designs(risk, c, error):
    drawn = Counter()
    result = solve(lambda x: drawn.update([x[1]]) or tilted(x), NORMAL | {"RISK_MEASURE": risk})
    assert (result.x[0], result.fun) == pytest.approx((2 - c / 2, 2 * c - c * c / 4), abs=error)
    assert list(drawn.values()) == [result.designs] * 50


def test_the_risk_of_a_maximised_objective_is_in_its_low_tail(scenarios):
    result = solve(lambda x: -tilted(x), scenarios | {"RISK_MEASURE": "CVAR 0.9", "OUTPUT_NAMES": "f", "MAXIMIZE": "f"})
    assert (result.x[0], result.fun) == pytest.approx((1.25, -2.4375), abs=1e-4)


def test_a_surface_pools_its_scenarios_before_the_risk_is_taken(scenarios):
    """The variance of w + v is 0.7875 + 1; a mean over the scenarios of each one's risk would see only the 1."""
    options = {"UNCERTAIN_VARIABLE": "2 NORMAL 0 1", "UNCERTAIN_SAMPLES": 5, "RESPONSE_SURFACE": True}
    options |= scenarios | {"RISK_MEASURE": "MEAN_STD 1", "FIXED_VARIABLE": "0 1"}
    result = solve(lambda x: x[1] + x[2], options, [1, 0, 0], None)
    assert result.fun == pytest.approx(1.7875**0.5 - 0.25, abs=1e-3)
    assert (result.nfev, result.surface_points) == (20, 4 * 4096)
    assert sum(result.outcomes["weights"]) == pytest.approx(1)


def test_a_surface_lets_a_few_rows_stand_for_a_long_file(tmp_path):
    rows = np.random.default_rng(0).normal(size=(600, 2))
    np.savetxt(tmp_path / "rows.txt", rows)
    options = {"SCENARIO_FILE": f'* "{tmp_path / "rows.txt"}"', "UNCERTAIN_SAMPLES": 20, "RESPONSE_SURFACE": True}
    result = solve(lambda x: x[0] ** 2 + x[1], options | {"RISK_MEASURE": "CVAR 0.9"}, [0, 0], None)
    assert result.nfev == 20
    assert result.fun == pytest.approx(np.sort(rows[:, 0] ** 2 + rows[:, 1])[-60:].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("probability", "most", "holds"), [(None, 3.25, 0.5), ("0.8", 3, 0.8), ("0.9 load", 2, 0.95), ("1", 1, 1)]
)
def test_a_constraint_holds_on_average_or_with_a_probability(scenarios, probability, most, holds):
    options = {"OUTPUT_NAMES": "size load", "MAXIMIZE": "size", "CONSTRAINT": "-5 <= load <= 3"}
    result = solve(lambda x: (x[0], x.sum()), scenarios | options | {"CONSTRAINT_PROBABILITY": probability}, [0.5, 0])
    assert result.success
    assert result.fun == pytest.approx(most, abs=1e-3)
    assert result.constraints[0]["probability"] == pytest.approx(holds)


def fragile(x):
    """Beyond x = 1 it fails when w = 2, which has a probability of 0.05 and would have been the worst outcome."""
    return np.nan if x[0] > 1 and x[1] == 2 else tilted(x)


@pytest.mark.parametrize(
    ("options", "x", "f"),
    [
        ({}, 1, 0.75),
        ({"RISK_MEASURE": "VAR 0.9"}, 1.5, 1.75),
        ({"RISK_MEASURE": "VAR 0.96"}, 1, 3),
        ({"FAILURE_OBJECTIVE": 1000}, 1, 0.75),
        ({"FAILURE_OBJECTIVE": -1000}, 2.15, -0.6225),  # It counts as w = 1, the worst of the others.
    ],
)
def test_a_failure_never_flatters_a_design(scenarios, options, x, f):
    result = solve(fragile, scenarios | options, [0.5, 0])
    assert (result.x[0], result.fun) == pytest.approx((x, f), abs=0.02)


def test_a_realisation_that_always_fails_is_explained_at_little_cost():
    result = solve(lambda x: np.nan if x[1] > 2 else tilted(x), NORMAL)
    assert (result.status, result.stop_keyword) == (1, "FAILURE_OBJECTIVE")
    assert result.nfev == 49 + result.designs


def test_the_budget_counts_calls_and_a_part_of_a_design_is_no_answer(scenarios):
    with pytest.warns(UserWarning, match="each design takes 4"):
        result = solve(tilted, scenarios, max_evals=7)
    assert (result.nfev, result.designs, result.fun) == (7, 1, pytest.approx(0.25))


def test_results_may_come_in_any_order(scenarios):
    optimizer = madsopt.Optimizer([3, 0], bounds=BOUNDS, max_evals=400, options=scenarios)
    rng, running, most = np.random.default_rng(0), [], 0
    while not optimizer.done:
        while len(running) < 10 and (x := optimizer.ask()) is not None:
            running.append(x)
        most = max(most, len(running))
        optimizer.tell(x := running.pop(rng.integers(len(running))), tilted(x))
    assert most == 10
    assert optimizer.result().x[0] == pytest.approx(2.125, abs=0.01)


def test_a_finished_run_is_judged_again_by_another_measure_at_no_cost(scenarios, tmp_path):
    first = solve(tilted, scenarios, max_evals=40, journal=tmp_path / "journal")
    options = scenarios | {"RISK_MEASURE": "CVAR 0.9"}
    again = solve(pytest.fail, options, max_evals=40, journal=tmp_path / "journal", resume=True)
    assert again.designs == first.designs == 10
    assert again.fun == pytest.approx(tilted([again.x[0], 1.5]))


def test_ego_may_choose_the_designs(scenarios):
    assert solve(tilted, scenarios | {"EGO_OPTIMIZATION": True}).x[0] == pytest.approx(2.125, abs=0.03)


def test_several_objectives_give_a_front_of_risks(scenarios):
    result = solve(lambda x: (tilted(x), x[0]), scenarios, outputs="OBJ OBJ", max_evals=80)
    assert len(result.front) > 3
    assert [point.fun for point in result.front] == pytest.approx([tilted([p.x[0], -0.25]) for p in result.front])
