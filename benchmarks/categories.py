"""Categorical and mixed variables, beside Optuna's TPE: ``python -m benchmarks.categories``.

NOMAD 4.6.0's CatMADS is left out: from Python it stops with "Cat comp. method not available".
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import rosen
from threadpoolctl import threadpool_limits

import madsopt

SEEDS = 7
ROUNDS = 25
"""The budget, in units of n + 1 evaluations."""


class Mixed(NamedTuple):
    """The function takes the categories, then the other variables; the first ``integers`` of those are whole."""

    function: Callable[[np.ndarray, np.ndarray], float | list[float]]
    counts: list[int]
    bounds: list[tuple[float, float]]
    integers: int = 0
    constraints: int = 0

    @property
    def budget(self) -> int:
        return ROUNDS * (len(self.counts) + len(self.bounds) + 1)

    def outputs(self, x) -> np.ndarray:
        x, k = np.asarray(x, dtype=float), len(self.counts)
        return np.atleast_1d(self.function(x[:k].astype(int), x[k:]))


def problems() -> dict[str, Mixed]:
    rng = np.random.default_rng(0)
    centres, levels = rng.uniform(-3, 3, (8, 3)), rng.permutation(8)
    shifts, costs = rng.uniform(-1, 1, (3, 5, 3)), np.array([rng.permutation(5) for _ in range(3)])
    pairs = rng.standard_normal((8, 8, 4, 4))
    codes = np.array([rng.permutation(np.arange(-3.0, 4.0)) for _ in range(3)])
    materials = np.array([[7.8, 210, 350], [2.7, 70, 240], [4.5, 110, 800], [8.9, 120, 200], [1.8, 45, 150]])
    sections = np.array([[0.79, 0.049], [1.0, 0.083], [0.36, 0.049], [0.28, 0.029], [0.28, 0.042]])

    def beam(c, x):
        """Mass of a cantilever of two segments, under limits on stress and deflection."""
        (density, modulus, strength), (area, inertia) = materials[c[:2]].T, sections[c[2:]].T
        stress = np.array([2000, 1000]) * x / (2 * inertia * x**4)
        deflection = np.sum(np.array([7, 1]) * 400 / (modulus * inertia * x**4))
        return [np.sum(density * area * x**2), *(stress / strength - 1), deflection - 1]

    def ackley(c, x):
        z = np.append(codes[np.arange(3), c], x - 0.7)
        return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))

    def switched(c, x):
        shapes = [
            rosen(x) / 100 + 0.3,
            np.abs(x - 1).sum() + 0.1,
            np.sum(x**2 - np.cos(5 * x)) + 2,
            np.hypot(*(x + 1)) + 1,
        ]
        return shapes[c[0]] + shapes[c[1]] * (0.5 + 0.2 * costs[0, c[2]])

    def gears(c, x):
        return (x[0] / x[1] * [1.0, 0.62, 1.7, 0.35][c[0]] - 0.413) ** 2 * 100 + (x[2] - x[0] / 20) ** 2 + 0.01 * x[1]

    rows = np.arange(3)
    return {
        "a bowl for each category": Mixed(
            lambda c, x: np.sum((x - centres[c[0]]) ** 2) + levels[c[0]], [8], [(-5, 5)] * 3
        ),
        "shifted Rosenbrock": Mixed(
            lambda c, x: rosen(x - shifts[rows, c].sum(axis=0) / 2) + costs[rows, c].sum(), [5] * 3, [(-3, 3)] * 3
        ),
        "interacting categories": Mixed(
            lambda c, x: sum(pairs[i, j, c[i], c[j]] for i in range(8) for j in range(i + 1, min(i + 3, 8))),
            [4] * 8,
            [],
        ),
        "Ackley": Mixed(ackley, [7] * 3, [(-3, 3)] * 2),
        "switched functions": Mixed(switched, [4, 4, 5], [(-2, 2)] * 2),
        "beam, constrained": Mixed(beam, [5] * 4, [(1, 12)] * 2, constraints=3),
        "gears, with integers": Mixed(gears, [4], [(12, 60), (12, 60), (0, 4)], integers=2),
        "Rastrigin": Mixed(
            lambda c, x: (
                np.sum((z := x - shifts[0, c[0]]) ** 2 + 3 * (1 - np.cos(2 * np.pi * z)))
                + costs[1, c[1]]
                + costs[2, c[0]]
            ),
            [5, 5],
            [(-4, 4)] * 3,
        ),
    }


def run_madsopt(problem: Mixed, seed: int) -> float:
    bounds = [(0, count - 1) for count in problem.counts] + problem.bounds
    kinds = ["C"] * len(problem.counts) + ["I"] * problem.integers
    kinds += ["R"] * (len(bounds) - len(kinds))
    rng = np.random.default_rng(seed)
    start = [
        rng.uniform(*bound) if kind == "R" else rng.integers(*bound, endpoint=True)
        for kind, bound in zip(kinds, bounds, strict=True)
    ]
    result = madsopt.minimize(
        problem.outputs,
        start,
        bounds=bounds,
        outputs="OBJ" + " PB" * problem.constraints,
        max_evals=problem.budget,
        seed=seed,
        options={"BB_INPUT_TYPE": kinds},
    )
    return result.fun if result.success else np.inf


def run_tpe(problem: Mixed, seed: int) -> float:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    best = [np.inf]

    def objective(trial):
        x = [trial.suggest_categorical(f"c{i}", list(range(count))) for i, count in enumerate(problem.counts)]
        for i, bound in enumerate(problem.bounds):
            x.append((trial.suggest_int if i < problem.integers else trial.suggest_float)(f"x{i}", *bound))
        y = problem.outputs(x)
        trial.set_user_attr("c", y[1:].tolist())
        best.append(y[0] if (y[1:] <= 0).all() else np.inf)
        return y[0]

    constraints = (lambda trial: trial.user_attrs["c"]) if problem.constraints else None
    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=constraints)
    optuna.create_study(sampler=sampler).optimize(objective, n_trials=problem.budget)
    return min(best)


def row(name: str) -> str:
    problem = problems()[name]
    with threadpool_limits(1):
        medians = [np.median([solver(problem, seed) for seed in range(SEEDS)]) for solver in (run_madsopt, run_tpe)]
    return f"| {name} | {problem.budget} | {medians[0]:.4g} | {medians[1]:.4g} |"


if __name__ == "__main__":
    print("| Problem | Evaluations | madsopt | TPE |\n|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        print(*pool.map(row, problems()), sep="\n")
