"""The method's own cost, beside NOMAD's and as a run grows: ``python -m benchmarks.cost``."""

import time
import warnings

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import madsopt
from benchmarks.scoreboard.cases import load
from benchmarks.scoreboard.running import Recorder
from benchmarks.scoreboard.scores import read_record
from benchmarks.scoreboard.solvers import SOLVERS

EVERY = 9


def long_run() -> None:
    """Rastrigin's function in 8 variables under a constraint, which keeps every search busy."""
    clock = []

    def rastrigin(x):
        clock.append(time.process_time())
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x))), 1 - x.sum()

    madsopt.minimize(rastrigin, np.full(8, 3.3), bounds=[(-5, 6)] * 8, outputs="OBJ PB", max_evals=10_500)
    for middle in (1_000, 10_000):
        print(f"around evaluation {middle}: {clock[middle + 499] - clock[middle - 501]:.2f} ms each")
    print(f"memory in use at the end: {psutil.Process().memory_info().rss / 1e6:.0f} MB")


def beside_nomad() -> None:
    """Whole budgets on every ninth case of the scoreboard, the two solvers in turn."""
    seconds, counts = dict.fromkeys(("madsopt", "nomad"), 0.0), dict.fromkeys(("madsopt", "nomad"), 0)
    for entry in read_record("main")[::EVERY]:
        for solver in seconds:
            recorder, began = Recorder(load(entry["name"]), []), time.process_time()
            SOLVERS[solver](recorder, recorder.case, 0, {})
            seconds[solver] += time.process_time() - began - recorder.seconds
            counts[solver] += recorder.evaluations
    for solver in seconds:
        print(f"{solver}: {1e3 * seconds[solver] / counts[solver]:.2f} ms each over {counts[solver]} evaluations")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        long_run()
        beside_nomad()
