"""The real command, with real signals."""

import json
import random
import signal
import subprocess
import sys
import time
from collections import Counter

import psutil
import pytest

from madsopt.evaluation.saved import load_run
from madsopt.evaluation.simulator.process import Abandoned, await_signal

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
def test_killed_at_random_every_simulation_is_journalled_once_and_never_repeated(study, run_here, wait_until, jobs):
    """The simulator keeps the count. It takes up to 60 ms, so kills fall before, within and after its calls."""
    problem = PROBLEM.replace("CACHE_FILE", "#") + "BB_OUTAGE_AFTER INF"  # A probe repeats a point on purpose.
    study.write(problem, LOGGING + "    time.sleep(int(os.environ['MADSOPT_SEED']) % 60 / 1000); sys.exit(x[0] > 2)")
    rng = random.Random(jobs)
    for count in sorted(rng.sample(range(1, 36), 5)):
        with study.start("run", study.params, "--resume", "--jobs", jobs) as process:
            wanted = max(count, len(calls(study)) + 1)
            wait_until(lambda: len(calls(study)) >= wanted or process.poll() is not None)  # noqa: B023
            time.sleep(rng.uniform(0, 0.06))
            process.kill()
    run_here(f"NB_THREADS_PARALLEL_EVAL {jobs}", resume=True)

    done = finished(study)
    assert sorted(done) == sorted(points(study))
    assert len(set(done)) == len({row[0] for row in calls(study)}) == 40
    assert not list(study.folder.glob("*.running"))
    if jobs == 1:
        run_here()
        assert finished(study) == done


@pytest.mark.parametrize("jobs", [1, 4])
def test_terminated_at_random_no_journalled_evaluation_is_repeated(study, run_here, wait_until, jobs):
    study.write(PROBLEM.replace("CACHE_FILE", "#"), LOGGING)
    safe = {}
    for count in (7, 19):
        with study.start("run", study.params, "--resume", "--jobs", jobs) as process:
            wait_until(lambda: len(calls(study)) >= count or process.poll() is not None)  # noqa: B023
            process.terminate()
        safe = {point: Counter(points(study))[point] for point in finished(study)} | safe
    run_here(resume=True)
    done, launched = finished(study), Counter(points(study))
    assert len(done) == len(set(done)) == 40
    assert set(safe) <= set(done) == set(launched)
    assert {point: launched[point] for point in safe} == safe
    assert launched.total() <= 40 + 2 * jobs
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


def test_a_signal_handler_that_outlasts_the_wait_for_results_does_not_freeze_the_run(study, wait_until, monkeypatch):
    """On a busy machine any handler can be so slow. This one is made so, and then stops the run."""
    program = (
        "import runpy, signal, time\n"
        "signal.signal(signal.SIGWINCH, lambda *_: (time.sleep(0.3), signal.raise_signal(signal.SIGTERM)))\n"
        "runpy.run_module('madsopt', run_name='__main__')"
    )
    monkeypatch.setenv("HOLD", "2")
    study.write(PROBLEM, LOGGING)
    command = [sys.executable, "-c", program, "run", study.params]
    with subprocess.Popen(command, cwd=study.folder, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: len(calls(study)) == 2)
            process.send_signal(signal.SIGWINCH)
            assert process.wait(timeout=60) == 143
        finally:
            (study.folder / "go").touch()


def test_a_gentle_stop_does_not_wait_for_ever(study, run_here, is_alive, monkeypatch):
    monkeypatch.setattr("madsopt.evaluation.loop.MIN_GRACE_SECONDS", 0.1)
    monkeypatch.setenv("HOLD", "2")
    ask = "os.environ['MADSOPT_EVALUATION'] == '2' and open('params.txt.journal.stop', 'w')\n    while "
    study.write(PROBLEM, LOGGING.replace("while ", ask))
    run = run_here()
    assert (run.outcome.stop.keyword, run.counts.points, is_alive(calls(study)[1][1])) == ("STOP", 1, False)


def test_the_next_run_ends_a_simulator_that_it_cannot_adopt_and_runs_its_point_again(study, held, run_here, is_alive):
    process, simulator = held
    process.kill()
    process.wait()
    psutil.Process(int(simulator)).parent().kill()  # Its supervisor.
    assert is_alive(simulator)
    run_here("MAX_BB_EVAL 3", "HOT_RESTART_READ_FILES yes")
    assert not is_alive(simulator)
    assert [row[0] for row in calls(study)] == ["1", "2", "3", "4"]
    assert points(study)[2] == points(study)[3]


TRAPPING = """
    import os, signal, time
    def leave(*_):
        print(os.environ['SAYS'], flush=True)
        os._exit(int(os.environ['STATUS']))
    for name in 'INT TERM HUP QUIT USR1 USR2 XCPU ALRM'.split():
        signal.signal(getattr(signal, 'SIG' + name), leave)
    with open('calls', 'a') as file:
        print(0, os.getpid(), file=file)
    time.sleep(600)
"""


@pytest.mark.parametrize(
    ("name", "says", "status", "whole_tree"),
    [
        ("SIGTERM", "", 1, False),
        ("SIGTERM", "1.5", 0, False),
        ("SIGINT", "", 0, False),
        ("SIGINT", "1.5", 0, True),
        ("SIGHUP", "", 2, True),
        ("SIGQUIT", "", 1, True),
        ("SIGUSR1", "", 1, False),
        ("SIGUSR2", "", 0, True),
        ("SIGXCPU", "", 1, False),
    ],
)
def test_a_signal_to_the_whole_job_charges_nothing(study, wait_until, name, says, status, whole_tree):
    """Everything is suspended while it is signalled, so that no process hears of it later than another."""
    study.write(PROBLEM + "BB_RETRIES 1", TRAPPING)
    number, default_hangup = getattr(signal, name), lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    options = {"env": {"SAYS": says, "STATUS": str(status)}, "preexec_fn": default_hangup}
    with study.start("run", study.params, "--json", "--jobs", 2, **options) as process:
        wait_until(lambda: len(calls(study)) == 2)
        time.sleep(1)  # The moment for which a signal is awaited grows with a simulator's time.
        main = psutil.Process(process.pid)
        job = main.children(recursive=True) if whole_tree else [psutil.Process(int(row[1])) for row in calls(study)]
        for sent in (signal.SIGSTOP, number, signal.SIGCONT):
            for member in (main, *job):
                member.send_signal(sent)
        found = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, found["stop_keyword"], found["evaluations"]) == (128 + number, name, 0)
    assert (len(calls(study)), finished(study)) == (2, [])


def test_a_failure_waits_to_hear_of_a_signal():
    answers = iter([False, False, True])
    with pytest.raises(Abandoned):
        await_signal(3600, True, lambda: next(answers))


@pytest.mark.parametrize(("command", "name"), [("check", "SIGHUP"), ("check", "SIGUSR2"), ("calibrate", "SIGQUIT")])
def test_every_command_that_starts_a_simulator_ends_it_on_a_signal(study, wait_until, is_alive, command, name):
    study.write("DIMENSION 1\nLOWER_BOUND * 0\nUPPER_BOUND * 1", TRAPPING)
    default_hangup = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    with study.start(command, study.params, env={"SAYS": "", "STATUS": "1"}, **default_hangup) as process:
        wait_until(lambda: calls(study))
        process.send_signal(getattr(signal, name))
        process.communicate(timeout=120)
    assert (process.returncode, is_alive(calls(study)[0][1])) == (128 + getattr(signal, name), False)


def test_a_resume_that_is_killed_during_its_replay_leaves_the_result_files_whole(study, run_here, monkeypatch):
    study.write(PROBLEM + "HISTORY_FILE history\n    STATS_FILE stats", LOGGING)
    run_here("MAX_BB_EVAL 9")
    names = ("history", "stats", "best.txt", "cache.txt")
    before = [study.rows(name) for name in names]
    monkeypatch.setattr("madsopt.mads.engine.Mads.tell", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        run_here(resume=True)
    assert [study.rows(name) for name in names] == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_too_many_workers_for_the_memory_is_a_message(study):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
        resource.setrlimit(resource.RLIMIT_STACK, (1 << 28, resource.getrlimit(resource.RLIMIT_STACK)[1]))

    study.write(PROBLEM, "import time; time.sleep(600)")
    done = study.madsopt(
        "run", study.params, "--jobs", 40, status=1, preexec_fn=limit, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    assert "use fewer workers (--jobs)" in done.stderr
    assert finished(study) == []


def test_a_full_disk_stops_the_run_with_its_best_point_and_a_readable_journal(study, run_here):
    import resource

    study.write(PROBLEM, LOGGING)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))}
    found = study.run(env={"PYTHONDONTWRITEBYTECODE": "1"}, **limit)
    assert "params.txt.journal: File too large" in found["stop"]
    assert 0 < len(finished(study)) <= found["evaluations"] < 40
    assert found["f"] == min(sum(abs(v - 1.37) for v in x) for x in points(study))
    assert run_here("CACHE_FILE other.txt", resume=True).counts.points == 40
    assert len(calls(study)) == 40


def test_too_many_workers_for_the_open_files_is_a_message_and_leaves_no_process(study, is_alive):
    import resource

    study.write(PROBLEM, TRAPPING)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))}
    assert "ulimit -n" in study.madsopt("run", study.params, "--jobs", 30, status=1, **limit).stderr
    assert not any(is_alive(pid) for _, pid in calls(study))
