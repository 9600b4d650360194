"""One adapter per solver. Each calls ``fun`` until it stops by itself or ``fun`` raises."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.scoreboard.cases import Case, Outputs

Options = dict[str, str]


def run_madsopt(fun: Outputs, case: Case, seed: int, options: Options) -> None:
    import madsopt

    madsopt.minimize(
        lambda x: fun(np.clip(x / case.units, case.lower, case.upper)),
        case.x0 * case.units,
        bounds=list(zip(case.lower * case.units, case.upper * case.units, strict=True)),
        outputs=case.output_types,
        integrality=np.arange(len(case.x0)) < case.integers,
        max_evals=case.budget,
        seed=seed,
        options=options,
    )


def run_nomad(fun: Outputs, case: Case, seed: int, options: Options) -> None:
    import PyNomad

    n = len(case.x0)

    def blackbox(point) -> int:
        y = fun(np.array([point.get_coord(i) for i in range(n)]))
        if np.isnan(y).any():
            return 0
        point.setBBO(" ".join(repr(float(v)) for v in y).encode())
        return 1

    def vector(values: np.ndarray) -> str:
        return "( " + " ".join(repr(float(v)) if np.isfinite(v) else "-" for v in values) + " )"

    lines = [
        f"DIMENSION {n}",
        f"BB_OUTPUT_TYPE {case.output_types}",
        "BB_INPUT_TYPE ( " + "I " * case.integers + "R " * (n - case.integers) + ")",
        f"LOWER_BOUND {vector(case.lower)}",
        f"UPPER_BOUND {vector(case.upper)}",
        f"MAX_BB_EVAL {case.budget}",
        f"SEED {seed}",
        "DISPLAY_DEGREE 0",
    ]
    if case.equalities:  # The variant that NOMAD's help recommends for equalities.
        lines.append("MADSPIP_OPTIMIZATION yes")
    PyNomad.optimize(blackbox, list(case.x0), [], [], lines + [f"{k} {v}" for k, v in options.items()])


def run_cobyqa(fun: Outputs, case: Case, seed: int, options: Options) -> None:
    import cobyqa
    from scipy.optimize import Bounds, NonlinearConstraint

    seen: dict[bytes, np.ndarray] = {}

    def once(x: np.ndarray) -> np.ndarray:
        x = _snap(x, case)
        if x.tobytes() not in seen:
            seen[x.tobytes()] = fun(x)
        return seen[x.tobytes()]

    floor = np.r_[np.full(case.inequalities, -np.inf), np.zeros(case.equalities)]
    cobyqa.minimize(
        lambda x: once(x)[0],
        case.x0,
        bounds=Bounds(case.lower, case.upper),
        constraints=[NonlinearConstraint(lambda x: once(x)[1:], floor, 0)] if len(floor) else (),
        options={"maxfev": case.budget, "radius_final": 1e-10, "feasibility_tol": 1e-9},
    )


def run_cma(fun: Outputs, case: Case, seed: int, options: Options) -> None:
    import cma

    settings = {
        "bounds": [list(case.lower), list(case.upper)],
        "CMA_stds": _steps(case),
        "integer_variables": list(range(case.integers)),
        "maxfevals": case.budget,
        "seed": seed + 1,
        "verbose": -9,
    }
    cma.fmin2(_penalised(fun, case), case.x0, 1.0, settings, restarts=9, eval_initial_x=True)


def run_nelder_mead(fun: Outputs, case: Case, seed: int, options: Options) -> None:
    from scipy.optimize import Bounds, minimize

    inward = np.where(case.x0 + _steps(case) <= case.upper, 1, -1)
    simplex = np.vstack([case.x0, case.x0 + np.diag(inward * _steps(case))])
    settings = {"maxfev": case.budget, "xatol": 1e-12, "fatol": 0, "adaptive": True, "initial_simplex": simplex}
    bounds = Bounds(case.lower, case.upper)
    minimize(_penalised(fun, case), case.x0, method="Nelder-Mead", bounds=bounds, options=settings)


def _snap(x: np.ndarray, case: Case) -> np.ndarray:
    x = np.array(x, dtype=float)
    x[: case.integers] = np.round(x[: case.integers])
    return np.clip(x, case.lower, case.upper)


def _steps(case: Case) -> np.ndarray:
    width = case.upper - case.lower
    return np.where(np.isfinite(width), width / 5, np.maximum(np.abs(case.x0) / 5, 0.5))


def _penalised(fun: Outputs, case: Case) -> Callable[[np.ndarray], float]:
    """An exact penalty, for solvers that know nothing of constraints."""

    def value(x: np.ndarray) -> float:
        y = fun(_snap(x, case))
        split = 1 + case.inequalities
        total = y[0] + 1e4 * (np.maximum(y[1:split], 0).sum() + np.abs(y[split:]).sum())
        return float(total) if np.isfinite(total) else 1e100

    return value


SOLVERS = {
    "madsopt": run_madsopt,
    "nomad": run_nomad,
    "cobyqa": run_cobyqa,
    "cma": run_cma,
    "nelder-mead": run_nelder_mead,
}
