"""A cheap second simulator: the true evaluations needed with a fair one, with a misleading one, and with none.

Run as ``python -m benchmarks.cheap``.
"""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import madsopt

SEEDS = range(3)
TOLERANCE = 1e-3
"""A run is done when it is feasible and within this share of the way from a typical value to the least."""
ROUNDS = 50
"""The budget, in multiples of n + 1. A run that is not done by then counts as this many."""


@dataclass(frozen=True)
class Case:
    name: str
    outputs: Callable
    lower: np.ndarray
    upper: np.ndarray
    least: float
    typical: float
    integers: int = 0
    """The first variables are the integers."""

    def start(self, seed):
        x = np.random.default_rng(seed).uniform(self.lower, self.upper)
        return np.where(np.arange(len(x)) < self.integers, np.rint(x), x)


def fair(case, seed):
    """Its inputs are off by 3% of their ranges, and each output by a factor of about 15% that varies over the box."""
    rng, span = np.random.default_rng([seed, 1]), case.upper - case.lower
    shift, tilt = 0.03 * rng.standard_normal(len(span)), rng.standard_normal((20, len(span))) / np.sqrt(len(span))

    def outputs(x):
        place = (x - case.lower) / span
        y = case.outputs(x + shift * np.minimum(span, 3 * np.abs(x) + 3 * (case.lower <= 0) * span))
        return y * (1 + 0.15 * np.sin(3 * tilt[: len(y)] @ place + 1))

    return outputs


def misleading(case, seed):
    """The true simulator at the opposite point of the box: plausible, smooth and wrong."""
    return lambda x: case.outputs(case.lower + case.upper - x)


def rosenbrock(x):
    return np.array([np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)])


def hartmann(x):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    return np.array([-np.array([1, 1.2, 3, 3.2]) @ np.exp(-(widths * (x - centres) ** 2).sum(axis=1))])


def styblinski(x):
    return np.array([np.sum(x**4 - 16 * x**2 + 5 * x) / 2])


def exponentials(x):
    sums = np.cumsum(x - np.cos(np.arange(len(x))))
    return np.array([np.sum(np.exp(sums / 2) - sums / 2 - 1)])


def kinked(x):
    return np.array([np.abs(np.cumsum(x - np.cos(np.arange(len(x))))).sum()])


def mixed(x):
    return rosenbrock((x - [3, -2, 1, 0.5]) / [4, 4, 1, 1] + 1)


def cantilever(x):
    return np.array([0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1])


def hs100(x):
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    return np.array(
        [
            objective - 4 * f * g - 10 * f - 8 * g,
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ]
    )


def example(name):
    simulate = runpy.run_path(str(Path(__file__).parent.parent / "problems" / f"{name}.py"))["simulate"]
    return lambda x: np.array(simulate(*x))


def cube(name, outputs, n, low, high, *rest):
    return Case(name, outputs, np.full(n, float(low)), np.full(n, float(high)), *rest)


CASES = [
    cube("Rosenbrock", rosenbrock, 4, -2, 3, 0, 10),
    cube("Hartmann", hartmann, 3, 0, 1, -3.86278, -1),
    cube("Styblinski-Tang", styblinski, 4, -5, 4, -156.66466, -50),
    cube("exponentials", exponentials, 10, -2, 3, 0, 10),
    cube("kinked", kinked, 4, -2, 3, 0, 10),
    cube("mixed integer", mixed, 4, -6, 9, 0, 100, 2),
    cube("cantilever", cantilever, 5, 1, 10, 1.339956, 3),
    cube("HS100", hs100, 7, -3, 5, 680.63006, 1500),
    Case("welded beam", example("welded_beam"), np.full(4, 0.1), np.array([2.0, 10, 10, 2]), 1.724852, 5),
]


def solve(case, cheap, seed):
    """The true and the cheap evaluations that a run needs."""
    n, start = len(case.lower), case.start(seed)
    with np.errstate(all="ignore"):
        result = madsopt.minimize(
            case.outputs,
            start,
            bounds=list(zip(case.lower, case.upper, strict=True)),
            outputs="OBJ" + " PB" * (len(case.outputs(start)) - 1),
            integrality=np.arange(n) < case.integers,
            max_evals=ROUNDS * (n + 1),
            seed=seed,
            cheap=cheap and cheap(case, seed),
            options={"F_TARGET": case.least + TOLERANCE * (case.typical - case.least)},
        )
    return result.nfev, result.get("cheap_evaluations", 0)


def main():
    print("| Problem | Variables | Alone | Fair | Its cheap evaluations | Misleading |")
    ratios = []
    for case in CASES:
        alone, helped, misled = (np.array([solve(case, c, seed) for seed in SEEDS]) for c in (None, fair, misleading))
        ratios += zip(helped[:, 0] / alone[:, 0], misled[:, 0] / alone[:, 0], strict=True)
        medians = np.median(np.column_stack([alone[:, 0], helped, misled[:, 0]]), axis=0)
        print(f"| {case.name} | {len(case.lower)} |", " | ".join(f"{m:.0f}" for m in medians), "|", flush=True)
    helped, misled = np.exp(np.log(ratios).mean(axis=0))
    print(f"True evaluations against none, geometric mean: fair {helped:.2f}, misleading {misled:.2f}")


if __name__ == "__main__":
    main()
