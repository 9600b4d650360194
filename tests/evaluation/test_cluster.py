"""A real scheduler and real workers, on the loopback interface."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from madsopt import InputError

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

PROBLEM = "DIMENSION 2\nX0 ( 0 0 )\nMAX_BB_EVAL 12\n"
SIMULATOR = """
    import os, time
    with open('calls', 'a') as file:
        file.write(' '.join(map(str, [os.getppid(), os.getpid(), *x])) + '\\n')
    while 'HANG' in os.environ and len(open('calls').readlines()) > int(os.environ['HANG']):
        time.sleep(600)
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
        with subprocess.Popen(command, env={**os.environ, "HANG": "2"}, stderr=subprocess.DEVNULL) as doomed:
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


def test_a_stop_ends_the_simulators_on_the_workers(study, run_here, cluster, wait_until, is_alive, monkeypatch):
    monkeypatch.setenv("HANG", "0")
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
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # It holds the port, and does not listen.
        for address in (f"tcp://127.0.0.1:{ours.getsockname()[1]}", "missing.json"):
            with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
                run_here(scheduler=address)
    assert (study.folder / "params.txt.journal").read_text() == "earlier"
