"""What madsopt costs beyond the simulator: ``python -m benchmarks.overhead``. It needs a POSIX shell and awk."""

import io
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import madsopt
from madsopt.api.run import read_for_running, run_simulator
from madsopt.problem.evaluation import Trial

EVALUATIONS = 1000
ROUNDS = 5
COMMAND = [sys.executable, "-m", "madsopt"]
ROSENBROCK = '{ for (i = 1; i < NF; i++) f += 100 * ($(i + 1) - $i ^ 2) ^ 2 + (1 - $i) ^ 2; printf "%.17g\\n", f }'
PARAMETERS = f"""
DIMENSION 8
X0 * -1
LOWER_BOUND * -5
UPPER_BOUND * 5
BB_EXE "$awk $-f rosenbrock.awk"
MAX_BB_EVAL {EVALUATIONS}
"""


class Scatter:
    """A method that costs next to nothing, so that the driver is all that is left."""

    def __init__(self, settings):
        self.points = iter(np.random.default_rng(0).uniform(-5, 5, (settings.limits.max_bb_eval, 8)))

    def ask(self):
        return Trial(next(self.points), "scatter")

    def tell(self, evaluation):
        pass

    def answer(self):
        return None

    def findings(self):
        return {}


def timed(action):
    """Seconds on the clock, and of CPU in this process and its children."""
    began, before = time.perf_counter(), sum(os.times()[:4])
    action()
    return time.perf_counter() - began, sum(os.times()[:4]) - before


def bare_launches(folder):
    for x in np.random.default_rng(0).uniform(-5, 5, (EVALUATIONS, 8)):
        (folder / "x.txt").write_text(" ".join(map(str, x)) + "\n")
        float(subprocess.run(["awk", "-f", folder / "rosenbrock.awk", folder / "x.txt"], capture_output=True).stdout)


def run(folder):
    run_simulator(read_for_running(folder / "params.txt", ()), io.StringIO())


def without_method(action):
    with mock.patch("madsopt.api.session.proposer_for", Scatter):
        action()


def peak_megabytes(folder):
    process = subprocess.Popen([*COMMAND, "run", folder / "params.txt"], stdout=subprocess.DEVNULL)
    _, _, usage = os.wait4(process.pid, 0)
    process.wait()
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    starts = [timed(lambda: subprocess.run([*COMMAND, "--help"], capture_output=True))[0] for _ in range(9)]
    print(f"madsopt --help: {statistics.median(starts):.2f} s")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "rosenbrock.awk").write_text(ROSENBROCK)
        (folder / "params.txt").write_text(PARAMETERS)
        print(f"Peak memory of {EVALUATIONS} evaluations: {peak_megabytes(folder):.0f} MB")
        actions = {
            "bare launch": lambda: bare_launches(folder),
            "run, without the method": lambda: without_method(lambda: run(folder)),
            "run": lambda: run(folder),
            "minimize, without the method": lambda: without_method(
                lambda: madsopt.minimize(lambda x: 0.0, np.zeros(8), max_evals=EVALUATIONS)
            ),
        }
        rounds = [[timed(action) for action in actions.values()] for _ in range(ROUNDS)]  # In turn, as loads vary.
    print(f"{'ms per evaluation':30} clock   CPU")
    for label, (clock, cpu) in zip(actions, np.median(rounds, axis=0) * 1e3 / EVALUATIONS, strict=True):
        print(f"{label:30} {clock:5.2f} {cpu:5.2f}")


if __name__ == "__main__":
    main()
