"""A real scheduler and real workers, on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest

from madsopt import InputError
from madsopt.evaluation.saved import load_run
from madsopt.evaluation.simulator.records import Record, exit_of

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

PROBLEM = "DIMENSION 2\nX0 ( 0 0 )\nMAX_BB_EVAL 12\n"
SIMULATOR = """
    import os, time
    with open('calls', 'a') as file:
        file.write(' '.join(map(str, [os.getppid(), os.getpid(), *x])) + '\\n')
    while eval(os.environ.get('HANG', 'False'), {'os': os, 'calls': len(open('calls').readlines())}):
        time.sleep(0.05)
    print(sum(x))
"""


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=2, **options) as cluster:
        yield cluster


def calls(study):
    return study.rows("calls") if (study.folder / "calls").exists() else []


def test_workers_join_and_are_lost_and_no_point_fails(study, run_here, cluster, wait_until, is_alive):
    study.write(PROBLEM, SIMULATOR)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads", "1"]
    command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
    with ThreadPoolExecutor() as threads:
        running = threads.submit(run_here, "MAX_TIME 200", scheduler=cluster.scheduler_address)
        with subprocess.Popen(command, env={**os.environ, "HANG": "calls > 2"}, stderr=subprocess.DEVNULL) as doomed:
            try:
                wait_until(lambda: len(calls(study)) == 3)
            finally:
                doomed.kill()
        cluster.scale(1)
        run = running.result()
    _, orphan, *lost = calls(study)[2]
    assert not is_alive(orphan)
    assert (run.counts.points, run.counts.failures, len(calls(study))) == (12, 0, 13)
    assert [row[2:] for row in calls(study)].count(lost) == 2
    assert {step.evaluation.worker for step in run.progress} == {0, 1}


def test_a_worker_runs_all_the_commands_of_a_job(study, run_here, cluster):
    study.params.write_text(PROBLEM + "BB_EXE cat > point\nBB_EXE \"awk '{print $1 + $2}' < point\"")
    cluster.scale(1)
    found = [step.evaluation for step in run_here("MAX_BB_EVAL 4", scheduler=cluster.scheduler_address).progress]
    assert [each.values[0] for each in found] == pytest.approx([each.trial.x.sum() for each in found], abs=1e-4)


def test_a_stop_ends_the_simulators_on_the_workers(study, run_here, cluster, wait_until, is_alive, monkeypatch):
    monkeypatch.setenv("HANG", "True")
    study.write(PROBLEM, SIMULATOR)
    cluster.scale(1)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(run_here, "MAX_TIME 200", scheduler=cluster.scheduler_address)
        wait_until(lambda: len(calls(study)) == 2)
        (study.folder / "params.txt.journal.stop").write_text("now")
        assert running.result().outcome.stop.keyword == "STOP"
    wait_until(lambda: not any(is_alive(row[1]) for row in calls(study)))


def test_losing_the_scheduler_stops_the_run_cleanly(study, run_here, cluster, wait_until):
    study.write(PROBLEM, SIMULATOR)
    cluster.scale(1)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(run_here, "MAX_BB_EVAL 9999", "MAX_TIME 200", scheduler=cluster.scheduler_address)
        wait_until(lambda: len(calls(study)) > 3)
        for worker in cluster.workers.values():
            cluster.sync(worker.close)
        cluster.sync(cluster.scheduler.close)
        run = running.result()
    with dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):  # It would look for its scheduler for 30 s.
        cluster.close()
    assert (run.outcome.stop.keyword, run.counts.failures, run.outcome.status) == ("ERROR", 0, "feasible")


def test_an_unreachable_scheduler_is_refused_and_the_journal_kept(study, run_here, monkeypatch):
    monkeypatch.setattr("madsopt.evaluation.cluster.CONNECT_SECONDS", 0.2)
    study.write(PROBLEM)
    (study.folder / "params.txt.journal").write_text("earlier")
    (study.folder / "empty.json").touch()
    with socket.socket() as closed, socket.create_server(("127.0.0.1", 0)) as frozen:
        closed.bind(("127.0.0.1", 0))  # It holds the port, and does not listen.
        ports = (f"tcp://127.0.0.1:{ours.getsockname()[1]}" for ours in (closed, frozen))
        for address in (*ports, "missing.json", "empty.json"):
            with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
                run_here(scheduler=address)
    assert (study.folder / "params.txt.journal").read_text() == "earlier"


def test_an_adaptive_cluster_grows_from_nothing_to_several_workers(study, run_here, cluster, monkeypatch):
    """No evaluation after the first ends until three are running, which takes a second worker."""
    study.write(PROBLEM, SIMULATOR)
    monkeypatch.setenv("HANG", "1 < calls < 4")
    cluster.adapt(maximum=2, interval="100ms", target_duration="1s")
    run = run_here("MAX_TIME 200", scheduler=cluster.scheduler_address)
    assert (run.outcome.stop.keyword, run.counts.points, run.counts.failures) == ("MAX_BB_EVAL", 12, 0)


@pytest.fixture
def processes(study, wait_until):
    """Starts a scheduler, and then workers, as processes of their own."""
    with ExitStack() as stack:

        def end(process):
            with suppress(psutil.Error):
                for member in (*psutil.Process(process.pid).children(recursive=True), process):
                    with suppress(psutil.Error):
                        member.kill()

        def start(kind, *more):
            command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--scheduler-file", "s.json", *more]
            command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(subprocess.Popen(command, cwd=study.folder, stderr=subprocess.DEVNULL))
            stack.callback(end, process)
            wait_until(lambda: (study.folder / "s.json").exists() and (study.folder / "s.json").stat().st_size)
            return process

        yield start


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_point_that_keeps_killing_its_worker_fails_and_its_neighbours_do_not(study, run_here, processes, noted):
    simulator = """
        import os, time
        if os.environ['MADSOPT_EVALUATION'] != '1':
            open('tries', 'a').write('try\\n')
            os.kill(os.getppid(), 9)
        time.sleep(0.5)
        print(sum(x))
    """
    study.write(PROBLEM, simulator)
    processes("scheduler", "--port", "0")
    processes("worker", "--nthreads", "2")
    run = run_here("MAX_BB_EVAL 2", "MAX_TIME 200", scheduler="s.json")
    assert sorted((step.number, "worker died" in step.evaluation.failure) for step in run.progress) == [
        (1, False),
        (2, True),
    ]
    assert len(noted("tries")) == 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["frozen", "frozen, and Ctrl-C", "killed"])
def test_a_scheduler_that_stops_answering_ends_the_run(study, run_here, processes, wait_until, monkeypatch, how):
    study.write(PROBLEM, SIMULATOR)
    monkeypatch.setenv("HANG", "calls == 3 and not os.path.exists('go')")
    scheduler = processes("scheduler", "--port", "0")
    processes("worker", "--nthreads", "1", "--no-nanny")
    patience = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "600s" if "Ctrl-C" in how else "6s"}
    with study.start("run", study.params, "--scheduler", "s.json", "--json", env=patience) as process:
        wait_until(lambda: len(calls(study)) == 3)
        scheduler.send_signal(signal.SIGKILL if how == "killed" else signal.SIGSTOP)
        if "Ctrl-C" in how:  # The third result is on disk, though it cannot be fetched.
            (study.folder / "go").touch()
            wait_until(lambda: exit_of(Record("params.txt.journal.running/3").read()))
            process.send_signal(signal.SIGINT)
        try:
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    found, warnings = json.loads(out), [line for line in err.splitlines() if line.startswith("Warning")]
    assert (found["stop_keyword"], found["evaluations"]) == (("SIGINT", 3) if "Ctrl-C" in how else ("ERROR", 2))
    assert ["scheduler" in line for line in warnings] == ([] if "Ctrl-C" in how else [True])
    assert "Traceback" not in err
    if how == "frozen":  # The worker finishes meanwhile, and its result is not lost.
        (study.folder / "go").touch()
        wait_until(lambda: exit_of(Record("params.txt.journal.running/3").read()))
        run_here("MAX_BB_EVAL 3", resume=True)
        assert (load_run(study.params).counts.points, len(calls(study))) == (3, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_the_simulator_of_a_killed_worker_is_ended_though_no_other_worker_comes(
    study, processes, wait_until, is_alive, monkeypatch
):
    study.write(PROBLEM, SIMULATOR)
    monkeypatch.setenv("HANG", "True")
    processes("scheduler", "--port", "0")
    worker = processes("worker", "--nthreads", "1", "--no-nanny")
    with study.start("run", study.params, "--scheduler", "s.json") as process:
        wait_until(lambda: calls(study) and "pid" in Record(f"{study.params}.journal.running/1").read())
        worker.kill()
        process.terminate()
        process.communicate(timeout=120)
    assert not is_alive(calls(study)[0][1])
