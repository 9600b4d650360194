"""Several objectives: the evaluations that madsopt needs to reach the final hypervolume of its peers.

Run as ``python -m benchmarks.front``. It needs pymoo, which also supplies most of the problems and the hypervolume,
and pynomadbbo.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize as pymoo_minimize
from pymoo.problems import get_problem
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

import madsopt

BUDGET = 500
SEEDS = range(3)
POPULATION = 30
"""At this budget, NSGA-II does better with 30 than with its default of 100."""


@dataclass(frozen=True)
class Case:
    name: str
    outputs: Callable
    lower: np.ndarray
    upper: np.ndarray
    objectives: int
    constraints: int = 0
    integers: int = 0
    """The first variables are the integers."""

    @property
    def roles(self):
        return "OBJ " * self.objectives + "PB " * self.constraints

    def start(self, seed):
        return self.rounded(np.random.default_rng(seed).uniform(self.lower, self.upper))

    def rounded(self, x):
        return np.where(np.arange(len(x)) < self.integers, np.rint(x), x)


def from_pymoo(name, **options):
    problem = get_problem(name, **options)

    def outputs(x):
        return np.concatenate(problem.evaluate(x, return_values_of=["F", "G"]))

    return Case(name, outputs, problem.xl * 1.0, problem.xu * 1.0, problem.n_obj, problem.n_ieq_constr)


def curved(x):
    """UF1 of the CEC 2009 competition, whose Pareto set winds through the box."""
    j = np.arange(2, len(x) + 1)
    squares = (x[1:] - np.sin(6 * np.pi * x[0] + j * np.pi / len(x))) ** 2
    return np.array([x[0] + 2 * squares[1::2].mean(), 1 - np.sqrt(x[0]) + 2 * squares[::2].mean()])


def disc_brake(x):
    """The mass and stopping time of a brake with a whole number of friction surfaces."""
    surfaces, inner, outer, force = x
    area, moment = outer**2 - inner**2, outer**3 - inner**3
    if area <= 0:
        return np.full(6, np.nan)
    objectives = [4.9e-5 * area * (surfaces - 1), 9.82e6 * area / (force * surfaces * moment)]
    limits = [20 - outer + inner, force / (3.14 * area) - 0.4, 2.22e-3 * force * moment / area**2 - 1]
    return np.array([*objectives, *limits, 900 - 2.66e-2 * force * surfaces * moment / area])


CASES = [
    from_pymoo("zdt1", n_var=15),
    *(from_pymoo(name, n_var=10) for name in ("zdt3", "zdt6")),
    from_pymoo("zdt4", n_var=5),
    *map(from_pymoo, ("kursawe", "tnk", "osy", "welded_beam")),
    Case("uf1", curved, np.array([0.0, -1, -1, -1, -1]), np.ones(5), 2),
    Case("disc_brake", disc_brake, np.array([2.0, 55, 75, 1000]), np.array([20.0, 80, 110, 3000]), 2, 4, 1),
    *(from_pymoo(name, n_var=7, n_obj=3) for name in ("dtlz2", "dtlz7")),
    from_pymoo("carside"),
]


def run_madsopt(fun, case, seed):
    whole = np.arange(len(case.lower)) < case.integers
    bounds = list(zip(case.lower, case.upper, strict=True))
    madsopt.minimize(
        fun, case.start(seed), bounds=bounds, outputs=case.roles, integrality=whole, max_evals=BUDGET, seed=seed
    )


def run_nomad(fun, case, seed):
    import PyNomad

    n = len(case.lower)

    def blackbox(point):
        y = fun(np.array([point.get_coord(i) for i in range(n)]))
        point.setBBO(" ".join(map(repr, y.tolist())).encode())
        return int(np.isfinite(y).all())

    lines = [
        f"DIMENSION {n}",
        f"BB_OUTPUT_TYPE {case.roles}",
        f"BB_INPUT_TYPE ( {'I ' * case.integers}{'R ' * (n - case.integers)})",
        "DMULTIMADS_OPTIMIZATION yes",
        "DIRECTION_TYPE ORTHO N+1 NEG",  # It refuses its default directions with several objectives.
        f"MAX_BB_EVAL {BUDGET}",
        f"SEED {seed}",
        "DISPLAY_DEGREE 0",
    ]
    PyNomad.optimize(blackbox, case.start(seed).tolist(), case.lower.tolist(), case.upper.tolist(), lines)


def run_nsga2(fun, case, seed):
    class Problem(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(np.nan_to_num(fun(case.rounded(x)), nan=1e20), [case.objectives])

    shape = {"n_var": len(case.lower), "n_obj": case.objectives, "n_ieq_constr": case.constraints}
    pymoo_minimize(Problem(**shape, xl=case.lower, xu=case.upper), NSGA2(POPULATION), ("n_eval", BUDGET), seed=seed)


PEERS = {"DMultiMads": run_nomad, "NSGA-II": run_nsga2}


def record(solver, case, seed):
    """The objectives of each evaluation, in order; infinite unless it is feasible."""
    seen = []

    def fun(x):
        y = case.outputs(x)
        usable = np.isfinite(y).all() and (y[case.objectives :] <= 0).all()
        seen.append(y[: case.objectives] if usable else np.full(case.objectives, np.inf))
        return y

    with np.errstate(all="ignore"):
        solver(fun, case, seed)
    return np.array(seen[:BUDGET])


def compare(ours, theirs):
    """The median final hypervolume of each solver, and the evaluations after which our median reaches each peer's.

    The front of all the runs together is scaled to the unit cube, and the reference point is 1.1 in each objective.
    """
    everything = np.concatenate([run for runs in (ours, *theirs) for run in runs])
    everything = everything[np.isfinite(everything).all(axis=1)]
    best = everything[find_non_dominated(everything)]
    low, span = best.min(axis=0), np.ptp(best, axis=0)
    measure = HV(ref_point=np.full(len(low), 1.1))

    def volume(runs, count=BUDGET):
        return np.median([measure(np.minimum((run[:count] - low) / span, 2.0)) for run in runs])

    counts = np.arange(5, BUDGET + 1, 5)
    curve = np.array([volume(ours, count) for count in counts])
    finals = [volume(runs) for runs in theirs]
    return [curve[-1], *finals], [min(counts[curve >= final], default="never") if final else "-" for final in finals]


def main():
    print(
        "| Problem | Variables | Objectives | madsopt |", " | ".join([*PEERS, *(f"To match {p}" for p in PEERS)]), "|"
    )
    for case in CASES:
        ours, *theirs = ([record(solver, case, seed) for seed in SEEDS] for solver in (run_madsopt, *PEERS.values()))
        volumes, needed = compare(ours, theirs)
        cells = [case.name, len(case.lower), case.objectives, *(f"{volume:.3f}" for volume in volumes), *needed]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
