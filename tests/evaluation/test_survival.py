"""The real command, with real signals."""

import json
import random
import signal
import sys
import time
from collections import Counter

import pytest

from madsopt.evaluation.saved import load_run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

PROBLEM = """
    DIMENSION 3
    X0 ( 0 0 0 )
    MAX_BB_EVAL 40
    SOLUTION_FILE best.txt
    CACHE_FILE cache.txt
    ADD_SEED_TO_FILE_NAMES no
"""
LOGGING = """
    import os, time
    with open('calls', 'a') as file:
        file.write(' '.join(map(str, [os.environ['MADSOPT_EVALUATION'], os.getpid(), *x])) + '\\n')
    while os.environ['MADSOPT_EVALUATION'] == os.environ.get('HOLD') and not os.path.exists('go'):
        time.sleep(0.01)
    print(sum(abs(v - 1.37) for v in x))
"""


def calls(study):
    return study.rows("calls") if (study.folder / "calls").exists() else []


def points(study):
    return [tuple(map(float, row[2:])) for row in calls(study)]


def finished(study):
    return [tuple(step.evaluation.trial.x) for step in load_run(study.params).progress]


@pytest.mark.parametrize("jobs", [1, 4])
def test_killed_at_random_no_finished_evaluation_is_lost_or_repeated(study, run_here, wait_until, jobs):
    study.write(PROBLEM.replace("CACHE_FILE", "#"), LOGGING)
    rng, safe = random.Random(jobs), {}
    kills = [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL]
    for kill, count in zip(kills, sorted(rng.sample(range(2, 30), 3)), strict=True):
        before = len(calls(study))
        with study.start("run", study.params, "--resume", "--jobs", jobs) as process:
            wait_until(lambda: len(calls(study)) >= max(count, before + 1) or process.poll() is not None)  # noqa: B023
            time.sleep(rng.uniform(0, 0.02))
            process.send_signal(kill)
        safe = {point: Counter(points(study))[point] for point in finished(study)} | safe
    run_here(f"NB_THREADS_PARALLEL_EVAL {jobs}", resume=True)

    done, launched = finished(study), Counter(points(study))
    assert len(done) == len(set(done)) == 40
    assert set(safe) <= set(done) == set(launched)
    assert {point: launched[point] for point in safe} == safe
    assert launched.total() <= 40 + len(kills) * jobs
    assert len({row[0] for row in calls(study)}) == launched.total()
    if jobs == 1:
        run_here()
        assert finished(study) == done


@pytest.fixture
def held(study, wait_until):
    """A run whose third evaluation lasts until there is a file called go, and that simulator's process id."""
    study.write(PROBLEM, LOGGING)
    with study.start("run", study.params, "--json", env={"HOLD": "3"}) as process:
        wait_until(lambda: len(calls(study)) == 3)
        yield process, calls(study)[2][1]
        (study.folder / "go").touch()
        process.kill()


def result(study, process, status):
    out, err = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in err) == (status, False)
    found = json.loads(out)
    assert (study.folder / "cache.txt").read_text().count("BB_EVAL_OK") == found["evaluations"]
    assert float(study.rows("best.txt")[0][-1]) == found["f"]
    return found


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert any("Ctrl-C again" in line for line in iter(process.stderr.readline, ""))


def test_one_ctrl_c_lets_the_running_evaluation_finish(study, held):
    interrupt(held[0])
    (study.folder / "go").touch()
    assert result(study, held[0], 130)["evaluations"] == 3


@pytest.mark.parametrize(("how", "status"), [("twice", 130), ("SIGTERM", 143), ("stop", 0)])
def test_a_stop_at_once_leaves_results_and_no_process(study, held, is_alive, how, status):
    process, simulator = held
    if how == "stop":
        assert "Stopped" in study.madsopt("stop", study.params, "--now").stdout
    elif how == "twice":
        interrupt(process)
        process.send_signal(signal.SIGINT)
    else:
        process.terminate()
    found = result(study, process, status)
    assert (found["evaluations"], found["failures"], is_alive(simulator)) == (2, 0, False)


def test_a_gentle_stop_does_not_wait_for_ever(study, run_here, is_alive, monkeypatch):
    monkeypatch.setattr("madsopt.evaluation.loop.LEAST_GRACE_SECONDS", 0.1)
    monkeypatch.setenv("HOLD", "2")
    ask = "os.environ['MADSOPT_EVALUATION'] == '2' and open('params.txt.journal.stop', 'w')\n    while "
    study.write(PROBLEM, LOGGING.replace("while ", ask))
    run = run_here()
    assert (run.outcome.stop.keyword, run.counts.points, is_alive(calls(study)[1][1])) == ("STOP", 1, False)


def test_the_next_run_ends_the_simulator_that_a_killed_one_left(study, held, run_here, is_alive):
    process, simulator = held
    process.kill()
    process.wait()
    assert is_alive(simulator)
    run_here("MAX_BB_EVAL 3", "HOT_RESTART_READ_FILES yes")
    assert not is_alive(simulator)
    assert [row[0] for row in calls(study)] == ["1", "2", "3", "4"]
    assert points(study)[2] == points(study)[3]


def test_a_full_disk_stops_the_run_with_its_best_point_and_a_readable_journal(study, run_here):
    import resource

    study.write(PROBLEM, LOGGING)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))}
    found = study.run(env={"PYTHONDONTWRITEBYTECODE": "1"}, **limit)
    assert "params.txt.journal: File too large" in found["stop"]
    assert 0 < len(finished(study)) <= found["evaluations"] < 40
    assert found["f"] == min(sum(abs(v - 1.37) for v in x) for x in points(study))
    assert run_here("CACHE_FILE other.txt", resume=True).counts.points == 40
    assert len(calls(study)) <= 41
