"""Benchmark cases, built from CUTEst (the S2MPJ translation), COCO and ngspice netlists.

A case is named ``kind:problem``, for example ``l1:KOWOSBNE``, ``bbob:15,5,1`` or ``spice:circuits/opamp.cir``.
"""

from __future__ import annotations

import re
import subprocess
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

Outputs = Callable[[np.ndarray], np.ndarray]


@dataclass
class Case:
    """``outputs(x)`` is the objective, then inequalities (<= 0), then equalities."""

    outputs: Outputs
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inequalities: int = 0
    equalities: int = 0
    integers: int = 0
    """How many leading variables are integers."""
    switches: bool = False
    """Whether the inequalities are yes/no, and so EB."""
    observe: Callable[[np.ndarray, np.ndarray], np.ndarray] = field(default=lambda x, y: y)
    """What the solver sees in place of the true outputs; NaN is a failed evaluation."""
    units: np.ndarray | float = 1.0
    """What madsopt sees in place of a point is the point times this."""

    @property
    def budget(self) -> int:
        return 100 * (len(self.x0) + 1)

    @property
    def output_types(self) -> str:
        return " ".join(["OBJ"] + ["EB" if self.switches else "PB"] * self.inequalities + ["EQPB"] * self.equalities)


def load(name: str) -> Case:
    kind, problem = name.split(":")
    if kind in ("bbob", "bbob-mixint"):
        return _coco(kind, *map(int, problem.split(",")))
    if kind == "spice":
        return _circuit(Path(__file__).parent / problem)
    if kind in ("hidden", "yesno", "stepped"):
        return _rough_simulator(kind, _cutest("constrained", problem))
    return _cutest(kind, problem)


def _rough_simulator(kind: str, case: Case) -> Case:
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


def rescaled(case: Case, what: str) -> Case:
    """In other units: the first bounded real variable, the objective or the first inequality, times a million."""
    columns = np.arange(1 + case.inequalities + case.equalities)
    wanted = {"objective": 0, "constraint": 1 if case.inequalities else -1}.get(what, -1)
    factors = np.where(columns == wanted, 1e6, 1.0)
    units = np.ones(len(case.x0))
    if what == "variable":
        bounded = np.isfinite(case.upper - case.lower) & (np.arange(len(units)) >= case.integers)
        units[np.flatnonzero(bounded)[:1]] = 1e6
    return replace(case, units=units, observe=lambda x, y: factors * case.observe(x, y))


def _circuit(path: Path) -> Case:
    """A netlist declares ``*variable name low start high`` and ``*constraints m``, and prints y0 ... ym.

    Solvers see each variable mapped to [0, 10], so that those without scaling of their own compete fairly.
    """
    netlist = path.read_text()
    variables = [line.split() for line in re.findall(r"^\*variable (.*)", netlist, re.MULTILINE)]
    low, start, high = np.array([words[1:] for words in variables], dtype=float).T
    constraints = int(re.findall(r"^\*constraints (\d+)", netlist, re.MULTILINE)[0])

    def outputs(x: np.ndarray) -> np.ndarray:
        values = low + x / 10 * (high - low)
        header = "".join(f".param {words[0]}={value:.17g}\n" for words, value in zip(variables, values, strict=True))
        deck = f"{path.stem}\n{header}{netlist}"
        printed = subprocess.run(["ngspice", "-b"], input=deck, capture_output=True, text=True).stdout
        found = dict(re.findall(r"^y(\d+) = ([-+.\de]+)$", printed, re.MULTILINE))
        if len(found) <= constraints:  # A measurement failed, for example no crossing was found.
            return np.full(constraints + 1, np.nan)
        return np.array([float(found[str(j)]) for j in range(constraints + 1)])

    return Case(outputs, 10 * (start - low) / (high - low), 0 * low, 0 * low + 10, constraints)


def _coco(suite: str, function: int, dimension: int, instance: int) -> Case:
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


def _cutest(kind: str, problem: str) -> Case:
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    p = s2mpj_load(problem)
    x0 = np.clip(p.x0, p.xl, p.xu)

    def inequalities(x: np.ndarray) -> np.ndarray:
        return np.r_[p.aub @ x - p.bub, p.cub(x)]

    def equalities(x: np.ndarray) -> np.ndarray:
        return np.r_[p.aeq @ x - p.beq, p.ceq(x)]

    if kind in ("l1", "max"):
        order = 1 if kind == "l1" else np.inf
        return Case(lambda x: np.array([np.linalg.norm(equalities(x), order)]), x0, p.xl, p.xu)
    if kind == "constrained":
        return Case(
            lambda x: np.r_[p.fun(x), inequalities(x), equalities(x)],
            x0, p.xl, p.xu, len(inequalities(x0)), len(equalities(x0)),
        )  # fmt: skip
    observe = {
        "smooth": lambda x, y: y,
        "noisy": lambda x, y: y * (1 + 0.01 * (2 * _hash(x) - 1)),
        "rounded": lambda x, y: np.array([float(f"{y[0]:.4g}")]),
        "failing": lambda x, y: y * np.nan if _hash(x) < 0.2 and not np.allclose(x, x0, 1e-12, 1e-12) else y,
    }[kind]
    return Case(lambda x: np.array([p.fun(x)]), x0, p.xl, p.xu, observe=observe)


def _hash(x: np.ndarray) -> float:
    """A repeatable pseudo-random number in [0, 1) for each point."""
    return float(np.random.default_rng(zlib.crc32(x.tobytes())).random())
