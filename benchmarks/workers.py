"""How busy the workers are kept: ``python -m benchmarks.workers``. It needs a POSIX shell and awk."""

import io
import random
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import rosen

import madsopt
from madsopt.api.run import read_for_running, run_simulator

EVALUATIONS_PER_WORKER = {8: 40, 32: 30, 256: 15}
SIMULATOR = """
# Rosenbrock's function, after a sleep of 0.25 to 2 s, which is also the second output.
set -- $(awk '{ for (i = 1; i < NF; i++) f += 100 * ($(i + 1) - $i ^ 2) ^ 2 + (1 - $i) ^ 2
                printf "%.17g %.3f", f, 0.25 + 1.75 * ENVIRON["MADSOPT_SEED"] / 2 ^ 31 }' "$1")
echo "$1 $2"
exec sleep "$2"
"""
PARAMETERS = """
DIMENSION 8
X0 * -1
LOWER_BOUND * -5
UPPER_BOUND * 5
BB_EXE "$sh sim.sh"
BB_OUTPUT_TYPE OBJ EXTRA_O
HISTORY_FILE history.txt
ADD_SEED_TO_FILE_NAMES no
"""


def busy_share(workers, budget):
    """The time slept, over workers times the whole run. Launches and the wait for the last ones count as idle."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sim.sh").write_text(SIMULATOR)
        (folder / "params.txt").write_text(PARAMETERS)
        lines = [f"NB_THREADS_PARALLEL_EVAL {workers}", f"MAX_BB_EVAL {budget}"]
        outcome = run_simulator(read_for_running(folder / "params.txt", lines), io.StringIO())
        return np.loadtxt(folder / "history.txt")[:, -1].sum() / (workers * outcome.counts.seconds)


def greatest_rate(workers, budget):
    """Points per second of CPU, with that many outstanding. At a higher demand, workers wait for the method."""
    optimizer = madsopt.Optimizer(np.full(8, -1), bounds=[(-5, 5)] * 8, max_evals=budget)
    outstanding, rng, began = [], random.Random(0), time.process_time()
    while not optimizer.done:
        while len(outstanding) < workers and (x := optimizer.ask()) is not None:
            outstanding.append(x)
        x = outstanding.pop(rng.randrange(len(outstanding)))
        optimizer.tell(x, rosen(x))
    return optimizer.result().nfev / (time.process_time() - began)


def main():
    print("workers  evaluations   busy  greatest rate")
    for workers, each in EVALUATIONS_PER_WORKER.items():
        budget = workers * each
        print(f"{workers:7} {budget:12} {busy_share(workers, budget):6.1%} {greatest_rate(workers, budget):11.0f} /s")


if __name__ == "__main__":
    main()
