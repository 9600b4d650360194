"""Stochastic simulators: the true value at the point that each solver returns, and whether our error bar is honest.

Run as ``python -m benchmarks.noise``. It needs cma and Py-BOBYQA.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import madsopt

SEEDS = range(5)
BOUND = 5.0


@dataclass(frozen=True)
class Case:
    """A function whose least value is 0, within ±5 in each variable."""

    name: str
    mean: Callable
    n: int
    noise: Callable
    """From the mean and a generator."""

    @property
    def budget(self):
        return 60 * (self.n + 1)

    def start(self, seed):
        return np.random.default_rng(seed).uniform(-3, 3, self.n)


def turned(x):
    """Rotated and shifted, so that neither the axes nor the middle of the box are special."""
    rng = np.random.default_rng(len(x))
    return np.linalg.qr(rng.standard_normal((len(x), len(x))))[0] @ (x - rng.uniform(-2, 2, len(x)))


def sphere(x):
    return np.sum(turned(x) ** 2)


def ellipsoid(x):
    return np.logspace(0, 3, len(x)) @ turned(x) ** 2


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lopsided(x):
    return np.sum(np.exp(turned(x)) - turned(x) - 1)


def kinked(x):
    return np.abs(turned(x)).sum()


def powers(x):
    return np.sum(np.abs(turned(x)) ** np.linspace(2, 6, len(x)))


def ripples(x):
    return np.sum(turned(x) ** 2 + 2 * (1 - np.cos(np.pi * turned(x))))


def normal(deviation):
    return lambda mean, rng: deviation * rng.standard_normal()


def relative(share):
    return lambda mean, rng: share * mean * rng.standard_normal()


CASES = [
    Case("sphere, sd 1", sphere, 10, normal(1)),
    Case("sphere, sd 10", sphere, 3, normal(10)),
    Case("ellipsoid, sd 1", ellipsoid, 6, normal(1)),
    Case("ellipsoid, sd 10%", ellipsoid, 4, relative(0.1)),
    Case("Rosenbrock, sd 0.1", rosenbrock, 2, normal(0.1)),
    Case("Rosenbrock, sd 0.01", rosenbrock, 4, normal(0.01)),
    Case("lopsided, sd 0.3", lopsided, 5, normal(0.3)),
    Case("lopsided, skewed noise", lopsided, 3, lambda mean, rng: 0.1 * (1 + mean) * (rng.exponential() - 1)),
    Case("kinked, sd 0.1", kinked, 4, normal(0.1)),
    Case("powers, heavy tails", powers, 5, lambda mean, rng: 0.1 * rng.standard_t(3)),
    Case("ripples, sd 0.5", ripples, 3, normal(0.5)),
]


def run_madsopt(fun, case, seed):
    bounds = [(-BOUND, BOUND)] * case.n
    return madsopt.minimize(
        fun, case.start(seed), bounds=bounds, max_evals=case.budget, seed=seed, options={"NOISY": True}
    )


def run_cma(fun, case, seed):
    """Its answer is the mean of its distribution, as its manual advises under noise."""
    import cma

    options = {"bounds": [-BOUND, BOUND], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(case.start(seed), 2.0, options)
    for _ in range(case.budget // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [fun(x) for x in points])
    return strategy.result.xfavorite


def run_bobyqa(fun, case, seed):
    import pybobyqa

    np.random.seed(seed)
    bounds = (np.full(case.n, -BOUND), np.full(case.n, BOUND))
    options = {"bounds": bounds, "maxfun": case.budget, "rhobeg": 1.0, "objfun_has_noise": True, "do_logging": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pybobyqa.solve(fun, case.start(seed), **options).x


PEERS = {"CMA-ES": run_cma, "Py-BOBYQA": run_bobyqa}


def solve(solver, case, seed):
    rng = np.random.default_rng([seed, CASES.index(case) + 1])
    return solver(lambda x: (mean := case.mean(x)) + case.noise(mean, rng), case, seed)


def main():
    print("| Problem | Variables | madsopt |", " | ".join(PEERS), "|")
    errors = []
    for case in CASES:
        results = [solve(run_madsopt, case, seed) for seed in SEEDS]
        errors += [(result.fun - case.mean(result.x)) / result.standard_error for result in results]
        points = [[result.x for result in results], *([solve(peer, case, s) for s in SEEDS] for peer in PEERS.values())]
        medians = [f"{np.median([case.mean(x) for x in each]):.2g}" for each in points]
        print(f"| {case.name} | {case.n} |", " | ".join(medians), "|", flush=True)
    within = [f"{np.mean(np.abs(errors) <= k):.0%} within {k}" for k in (1, 2)]
    print(f"Reported less true, in standard errors, over {len(errors)} runs: mean {np.mean(errors):.2f},", *within)


if __name__ == "__main__":
    main()
