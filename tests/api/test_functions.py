import math
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize as so

import madsopt


def bowl(x, centre=1.0):
    return float(((x - centre) ** 2).sum())


def test_the_call_of_the_contract_prints_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def fun(x):
        assert (0 <= x[0] <= 1, x[1] % 1) == (True, 0)
        result = math.nan if x[1] < -3 else [(x[0] - 1) ** 2 + (x[1] - 4.2) ** 2, x[0] - 0.5, x[1] - 3]
        x[:] = math.nan  # The array is the function's own.
        return result

    arguments = {"bounds": [(0, 1), (-np.inf, None)], "outputs": "OBJ PB EB", "integrality": [0, 1], "seed": 0}
    result = madsopt.minimize(fun, [0, 0], max_evals=150, options={"DIRECTION_TYPE": "ORTHO 2N"}, **arguments)
    assert isinstance(result, so.OptimizeResult)
    assert (result.success, result.status, result.h) == (True, 0, 0)
    assert result.x == pytest.approx([0.5, 3], abs=1e-2)
    assert (os.listdir(), tuple(capfd.readouterr())) == ([], ("", ""))


@pytest.mark.parametrize(("value", "status"), [(math.nan, 1), (None, 1), ((0, np.ones(1)), 3)])
def test_a_run_without_a_feasible_point_is_no_success(value, status):
    result = madsopt.minimize(lambda x: value, [0], outputs=["OBJ", "PB"], max_evals=5)
    assert (result.success, result.status, result.nfev) == (False, status, 5)


def test_an_exception_is_raised_again_after_the_files_are_written(tmp_path):
    values = iter([3, 2, 1])
    with pytest.raises(ZeroDivisionError):
        madsopt.minimize(lambda x: next(values, 0) or 1 / 0, [0], options={"CACHE_FILE": tmp_path / "cache"})
    assert (tmp_path / "cache").read_text().count("BB_EVAL_OK") == 3


def test_a_callback_sees_each_evaluation_and_can_stop():
    seen = []
    result = madsopt.minimize(bowl, [5, 5], callback=lambda so_far: seen.append(so_far.fun) or so_far.nfev == 7)
    assert (result.nfev, result.stop_keyword, seen[0], seen[-1]) == (7, "CALLBACK", 32, result.fun)
    assert seen == sorted(seen, reverse=True)


def test_a_target_for_a_maximised_objective():
    options = {"OUTPUT_NAMES": "gain", "MAXIMIZE": "gain", "F_TARGET": -2}
    result = madsopt.minimize(lambda x: -bowl(x), [5, 5], options=options)
    assert (result.stop_keyword, result.fun >= -2) == ("F_TARGET", True)


def test_a_stop_once_the_hard_constraints_are_met():
    options = {"STOP_IF_PHASE_ONE_SOLUTION": True}
    result = madsopt.minimize(lambda x: [0, 1, 3 - x[0]], [0], outputs="OBJ PB EB", options=options)
    assert (result.stop_keyword, result.h, result.x[0] >= 3) == ("STOP_IF_PHASE_ONE_SOLUTION", 1, True)


def test_every_worker_of_an_executor_is_used_and_it_is_left_open():
    meeting, points = threading.Barrier(4), []

    def fun(x):
        points.append(tuple(x))
        if len(points) <= 4:
            meeting.wait(60)
        return bowl(x)

    with ThreadPoolExecutor(4) as executor:
        assert madsopt.minimize(fun, [0, 0], max_evals=41, executor=executor).nfev == 41
        assert executor.submit(abs, -1).result() == 1
    assert len(points) == len(set(points)) == 41


def test_an_executor_of_processes():
    with ProcessPoolExecutor(1) as executor:
        result = madsopt.minimize(np.dot, [1, 1], args=([1, 2],), bounds=[(0, 2)] * 2, max_evals=9, executor=executor)
    assert result.fun == result.x @ [1, 2] < 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fun": 3}, "fun: expected a function"),
        ({"x0": "abc"}, "x0"),
        ({"x0": []}, "x0"),
        ({"x0": [0, math.nan]}, "X0"),
        ({"bounds": [(0, 1)] * 3}, "expected 2 pair"),
        ({"bounds": [0, 1]}, "a pair"),
        ({"bounds": [(1, 2), (0, 1)]}, "X0"),
        ({"integrality": [0, 1, 0]}, "BB_INPUT_TYPE"),
        ({"outputs": "OBJ PB"}, "expected 2 number"),
        ({"max_evals": 0}, "MAX_BB_EVAL"),
        ({"options": {"MAX_BB_EVALS": 3}}, "did you mean"),
        ({"options": {"BB_TIMEOUT": 3}}, "for a program"),
        ({"executor": 4}, "executor"),
        ({"resume": True}, "journal"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(madsopt.InputError, match=cause):
        madsopt.minimize(**{"fun": bowl, "x0": [0, 0]} | arguments)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, top: top - x.sum(), "args": (1,)},
        so.LinearConstraint([[1, 1], [1, -1]], [-np.inf, -3], [1, 3]),
        [so.NonlinearConstraint(lambda x: x.sum(), -5, 1, keep_feasible=True)],
    ],
)
def test_as_a_method_of_scipy(constraints):
    seen = []
    arguments = {"bounds": so.Bounds(-2, 2), "constraints": constraints, "callback": seen.append}
    with pytest.warns(so.OptimizeWarning, match="x0 is not within the bounds"):
        result = so.minimize(bowl, [-7, 0], args=(2,), method=madsopt.minimize, options={"maxfev": 200}, **arguments)
    assert result.x.sum() <= 1
    assert result.fun == pytest.approx(4.5, abs=0.1)
    assert (seen[0].tolist(), len(seen)) == ([-2, 0], result.nfev)


def test_scipy_equalities_callbacks_and_unknown_options():
    def stop(intermediate_result):
        assert intermediate_result.h == pytest.approx(4, rel=1e-4)
        raise StopIteration

    equality = {"type": "eq", "fun": lambda x: x[0] + 2}
    assert so.minimize(bowl, [0], method=madsopt.minimize, constraints=equality, callback=stop).nfev == 1
    with pytest.warns(so.OptimizeWarning, match="Unknown solver options: gtol, adaptive"):
        result = so.minimize(bowl, [0], method=madsopt.minimize, options={"maxfun": 3, "gtol": 1, "adaptive": True})
    assert result.nfev == 3
    with pytest.raises(TypeError, match="max_eval"):
        madsopt.minimize(bowl, [0], max_eval=3)


def test_scipys_tolerances_and_one_pair_of_bounds_for_all_variables():
    options = {"maxfev": 500, "xatol": 1e-2}
    result = so.minimize(lambda x: x.sum(), [0, 0], method=madsopt.minimize, bounds=[(-2, 2)], options=options)
    assert (result.x.tolist(), result.stop_keyword) == ([-2, -2], "MIN_FRAME_SIZE")


@pytest.mark.parametrize(
    ("arguments", "doubt"),
    [
        ({"x0": [(-3, 3)] * 3}, r"3 starting point\(s\) in 2 variable\(s\). If these are bounds"),
        ({"x0": ([-3, -3, 0], [3, 3, 1])}, "If these are bounds"),
        ({"x0": [[1], [2], [3]]}, "give it as a flat array"),
        ({"x0": [1, 1], "integrality": [0, 2]}, "not as indices"),
    ],
)
def test_an_argument_that_may_mean_something_else_gets_a_warning(arguments, doubt):
    with pytest.warns(UserWarning, match=doubt):
        madsopt.minimize(bowl, max_evals=1, **arguments)


@pytest.mark.filterwarnings("error")
def test_several_starts_within_bounds_get_no_warning():
    assert madsopt.minimize(bowl, [(0, 1), (1, 2)], bounds=[(-3, 3)] * 2, max_evals=2).nfev == 2


@pytest.mark.parametrize("value", [np.ma.masked, np.ma.array([1, 2], mask=[0, 1]), (1.0, np.ma.masked)])
def test_a_masked_result_is_a_failure(value):
    assert madsopt.minimize(lambda _: value, [0], outputs="OBJ PB", max_evals=2).failures == 2


def test_without_a_start_or_bounds_the_message_names_them():
    with pytest.raises(madsopt.InputError, match="x0 or bounds"):
        madsopt.minimize(sum)
