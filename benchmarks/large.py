"""Many variables, beside NOMAD and CMA-ES: ``python -m benchmarks.large [DIMENSION...]``."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import rosen
from threadpoolctl import threadpool_limits

from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.running import Recorder
from benchmarks.scoreboard.solvers import SOLVERS

ROUNDS = 20
"""The budget, for each variable."""
NOMAD = {"DIRECTION_TYPE": "ORTHO 2N", "MAX_TIME": "80"}
"""With its default directions, NOMAD takes 200 ms an evaluation on 50 variables."""
NOMAD_CASES = ("quadratic, condition 100", "constrained beam")


class Large(Case):
    @property
    def budget(self) -> int:
        return ROUNDS * len(self.x0)


def cases(n: int) -> dict[str, Case]:
    """Each has the least value 0."""
    rng = np.random.default_rng(n)
    best, turn = rng.uniform(-2, 2, n), np.linalg.qr(rng.standard_normal((n, n)))[0]
    weights, loads = np.geomspace(0.1, 10, n), rng.uniform(0.5, 2, n)

    def quadratic(x, power=1.0):
        return weights**power @ (turn @ (x - best)) ** 2

    def beam(x):
        """Least weight for a given compliance; the optimum follows from Lagrange's condition."""
        return [x.sum() / np.mean(loads**0.25) ** (4 / 3) / n - 1, np.mean(loads / x**3) - 1]

    def case(function, start=0.0, low=-5.0, high=5.0, **more):
        return Large(lambda x: np.atleast_1d(function(x)), *(np.full(n, v) for v in (start, low, high)), **more)

    return {
        "quadratic, condition 10": case(lambda x: quadratic(x, 0.5)),
        "quadratic, condition 100": case(quadratic),
        "Rosenbrock": case(rosen),
        "constrained beam": case(beam, 3.0, 0.2, 5.0, inequalities=1),
        "absolute errors": case(lambda x: np.abs(turn @ (x - best)).sum()),
        "six digits": case(quadratic, observe=lambda x, y: np.array([float(f"{y[0] + 100:.6g}")])),
        "Rastrigin": case(lambda x: np.sum((x - best) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - best))))),
    }


def run(n: int, name: str, solver: str) -> tuple[float, float | None, float]:
    """The best value, the evaluations to 1e-3, and the solver's own milliseconds for each evaluation."""
    if solver == "nomad" and name not in NOMAD_CASES:
        return np.nan, None, np.nan
    warnings.simplefilter("ignore")
    recorder, began = Recorder(cases(n)[name], [1e-3]), time.process_time()
    with threadpool_limits(1):
        SOLVERS[solver](recorder, recorder.case, 0, NOMAD if solver == "nomad" else {})
    if solver == "nomad" and recorder.evaluations < recorder.case.budget:
        print(f"NOMAD stopped on {name}, {n} variables, after {recorder.evaluations} evaluations", file=sys.stderr)
    return (
        recorder.best,
        recorder.hits[0],
        1e3 * (time.process_time() - began - recorder.seconds) / recorder.evaluations,
    )


def main() -> None:
    print(
        "| Problem | Variables | Start | madsopt | NOMAD | CMA-ES | madsopt: to 1e-3 | ms each |",
        "|---" * 8 + "|",
        sep="\n",
    )
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:  # NOMAD keeps state between runs.
        rows = [(n, name, case) for n in map(int, sys.argv[1:] or (50, 200)) for name, case in cases(n).items()]
        runs = [[pool.submit(run, n, name, solver) for solver in ("madsopt", "nomad", "cma")] for n, name, _ in rows]
        for (n, name, case), futures in zip(rows, runs, strict=True):
            best, hits, costs = zip(*(future.result() for future in futures), strict=True)
            values = " | ".join(f"{value:.3g}" for value in (case.outputs(case.x0)[0], *best))
            print(f"| {name} | {n} | {values} | {hits[0] or '-'} | {costs[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
