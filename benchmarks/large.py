"""Many variables, beside NOMAD and CMA-ES: ``python -m benchmarks.large [DIMENSION...]``."""

import sys
import time
import warnings

import numpy as np
from scipy.optimize import rosen
from threadpoolctl import threadpool_limits

from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.running import Recorder
from benchmarks.scoreboard.solvers import SOLVERS

ROUNDS = 20
"""The budget, for each variable."""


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


def main(solvers=("madsopt", "nomad", "cma")) -> None:
    warnings.simplefilter("ignore")
    print("| problem | variables | start |", " | ".join(solvers), "| to 1e-3 | ms per evaluation |")
    print("|---" * (len(solvers) + 5) + "|")
    for n in map(int, sys.argv[1:] or (50, 200)):
        for name, case in cases(n).items():
            recorders, costs = [Recorder(case, [1e-3]) for _ in solvers], []
            for solver, recorder in zip(solvers, recorders, strict=True):
                began = time.process_time()
                SOLVERS[solver](recorder, case, 0, {})
                costs.append(1e3 * (time.process_time() - began - recorder.seconds) / recorder.evaluations)
            values = " | ".join(f"{value:.2g}" for value in (case.outputs(case.x0)[0], *(r.best for r in recorders)))
            print(f"| {name} | {n} | {values} | {recorders[0].hits[0] or '-'} | {costs[0]:.1f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
