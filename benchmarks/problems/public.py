"""Cases from CUTEst, in the S2MPJ translation, and from COCO."""

import zlib
from dataclasses import replace
from functools import lru_cache

import numpy as np

from benchmarks.case import Case

FORMULAS = {
    "squares": ("sum(r^2)", lambda r: r @ r),
    "absolute": ("sum(abs(r))", lambda r: np.abs(r).sum()),
    "worst": ("max(abs(r))", lambda r: np.abs(r).max()),
}


def fit(kind: str, base: Case) -> Case:
    formula, reduce = FORMULAS[kind]
    once = lru_cache(1)(lambda key: base.residuals(np.frombuffer(key)))

    def residuals(x: np.ndarray) -> np.ndarray:
        return once(np.asarray(x, dtype=float).tobytes())

    def outputs(x: np.ndarray) -> np.ndarray:
        return np.array([reduce(residuals(x))])

    return replace(base, outputs=outputs, residuals=residuals, formula=formula, budget=30 * (base.n + 1))


def rough_simulator(kind: str, case: Case) -> Case:
    """A problem with inequalities and a feasible start, as a real simulator might present it.

    ``hidden`` fails wherever a constraint is violated, and ``yesno`` only says whether each one is. ``stepped`` adds
    a cost that rises in steps, as when one more part is needed, along the sum of the variables.
    """
    true = case.outputs
    if kind == "yesno":
        return replace(case, switches=True, outputs=lambda x: np.r_[(y := true(x))[0], y[1:] > 0])
    if kind == "hidden":
        return replace(case, inequalities=0, outputs=lambda x: np.where(((y := true(x))[1:] > 0).any(), np.nan, y[:1]))
    height, widths = 0.03 * (1 + abs(true(case.x0)[0])), 0.3 * np.sqrt(len(case.x0)) * (1 + np.abs(case.x0))

    def stepped(x: np.ndarray) -> np.ndarray:
        y = true(x)
        return np.r_[y[0] + height * np.floor(np.sum(x / widths)), y[1:]]

    return replace(case, outputs=stepped)


def scattered(share: float, case: Case) -> Case:
    """Its constraints scatter, as on a mesh that changes with the design, by what such a share of each variable does.

    They only ever rise, so no point is better than the optimum of the smooth case.
    """

    def outputs(x: np.ndarray) -> np.ndarray:
        rng, y = _rng_at(x), case.outputs(x)
        nearby = case.outputs(case.snapped(x * (1 + share * rng.uniform(-1, 1, case.n))))
        return np.r_[y[0], (y + np.abs(nearby - y) * rng.random(len(y)))[1:]]

    return replace(case, outputs=outputs)


def coco(suite: str, function: int, dimension: int, instance: int) -> Case:
    import cocoex

    problems = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{dimension} function_indices:{function}")
    p = problems[0]
    return Case(
        lambda x, _keep_alive=problems: np.array([p(x)]),
        np.array(p.initial_solution, dtype=float),
        np.array(p.lower_bounds),
        np.array(p.upper_bounds),
        integers=p.number_of_integer_variables,
    )


def cutest(kind: str, problem: str) -> Case:
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    p = s2mpj_load(problem)
    x0 = np.clip(p.x0, p.xl, p.xu)

    def inequalities(x: np.ndarray) -> np.ndarray:
        return np.r_[p.aub @ x - p.bub, p.cub(x)]

    def equalities(x: np.ndarray) -> np.ndarray:
        return np.r_[p.aeq @ x - p.beq, p.ceq(x)]

    if kind in ("l1", "max"):
        order = 1 if kind == "l1" else np.inf
        return Case(lambda x: np.array([np.linalg.norm(equalities(x), order)]), x0, p.xl, p.xu, residuals=equalities)
    if kind == "constrained":
        return Case(
            lambda x: np.r_[p.fun(x), inequalities(x), equalities(x)],
            x0, p.xl, p.xu, len(inequalities(x0)), len(equalities(x0)),
        )  # fmt: skip
    observe = {
        "smooth": lambda x, y: y,
        "noisy": lambda x, y: y * (1 + 0.01 * (2 * _rng_at(x).random() - 1)),
        "rounded": lambda x, y: np.array([float(f"{y[0]:.4g}")]),
        "failing": lambda x, y: y * np.nan if _rng_at(x).random() < 0.2 and not np.allclose(x, x0, 1e-12, 1e-12) else y,
    }[kind]
    return Case(lambda x: np.array([p.fun(x)]), x0, p.xl, p.xu, observe=observe)


def _rng_at(x: np.ndarray) -> np.random.Generator:
    """Pseudo-random numbers that are the same whenever the point is."""
    return np.random.default_rng(zlib.crc32(x.tobytes()))
