"""What ``scipy.optimize.minimize`` passes to a method, in our own terms."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from madsopt.evaluation.function import numbers
from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError

_OPTIONS = {
    "tol": "MIN_FRAME_SIZE",
    **dict.fromkeys(("xatol", "xtol", "final_tr_radius"), "MIN_FRAME_SIZE"),
    **dict.fromkeys(("rhobeg", "initial_tr_radius"), "INITIAL_FRAME_SIZE"),
    **dict.fromkeys(("maxfun", "maxfev"), "MAX_BB_EVAL"),
    "maxiter": "MAX_ITERATIONS",
    "f_target": "F_TARGET",
}
"""The options of scipy's methods that have a keyword. Of two with the same one, the later prevails."""


def keywords_of(extras: dict[str, Any], from_scipy: bool) -> dict[str, Any]:
    """scipy spreads its ``options`` among the arguments. As its methods do, we warn of those that we lack."""
    keywords = {keyword: extras[name] for name, keyword in _OPTIONS.items() if extras.get(name) is not None}
    unknown = []
    for name, value in extras.items():
        if name in ("jac", "hess", "hessp"):
            if value is not None:
                warnings.warn(f"madsopt uses no derivatives, so {name} is not used", RuntimeWarning, stacklevel=3)
        elif name == "disp":
            keywords["DISPLAY_DEGREE"] = 2 if value else 0
        elif name.isupper():
            keywords[name] = value
        elif name not in _OPTIONS:
            unknown.append(name)
    if unknown and not from_scipy:
        raise TypeError(f"minimize() got an unexpected keyword argument {unknown[0]!r}")
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    return keywords


def scipy_callback(callback: Callable[..., Any]) -> Callable[[Any], Any]:
    """scipy gives a callback the point, unless its one parameter is called ``intermediate_result``."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False
    return lambda result: callback(intermediate_result=result) if wants_result else callback(result.x)


@dataclass(frozen=True)
class Bound:
    """A function with its further arguments. Unlike a closure, it can be sent to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args)


@dataclass(frozen=True)
class _Constraint:
    """lower <= function(x) <= upper, as equalities c = 0 and inequalities c <= 0."""

    function: Callable[[Array], Any]
    lower: Array
    upper: Array
    hard: Array

    def roles(self) -> list[str]:
        equal = self.lower == self.upper
        kinds = np.where(equal, "EQPB", np.where(self.hard, "EB", "PB"))
        return [*kinds[np.isfinite(self.upper)], *kinds[np.isfinite(self.lower) & ~equal]]

    def __call__(self, x: Array) -> Array:
        values = numbers(self.function(x))
        if values.shape != self.lower.shape:
            if np.isnan(values).any():
                return np.full(len(self.roles()), np.nan)
            raise InputError(f"a constraint gave {len(self.lower)} value(s) at x0, and now {len(values)}")
        above, below = np.isfinite(self.upper), np.isfinite(self.lower) & (self.lower != self.upper)
        return np.concatenate([values[above] - self.upper[above], self.lower[below] - values[below]])


class Constrained:
    """A function followed by scipy's constraints, as one blackbox.

    Only a call shows how many values a constraint has. It is made at x0, and serves when x0 is evaluated.
    """

    def __init__(self, function: Callable[[Array], Any], constraints: Any, x0: Array) -> None:
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        self._function, self._constraints = function, [_constraint(each, x0) for each in listed]
        self.roles = [str(role) for constraint in self._constraints for role in constraint.roles()]

    def __call__(self, x: Array) -> Array | None:
        own = self._function(x.copy())
        if own is None or np.isnan(own := numbers(own)).all():
            return None
        return np.concatenate([own, *(constraint(x.copy()) for constraint in self._constraints)])


@dataclass(frozen=True)
class _Remembering:
    function: Callable[[Array], Any]
    x: Array
    values: Array

    def __call__(self, x: Array) -> Any:
        return self.values if np.array_equal(x, self.x) else self.function(x)


def _constraint(given: Any, x0: Array) -> _Constraint:
    function: Callable[[Array], Any]
    if isinstance(given, LinearConstraint | NonlinearConstraint):
        function = given.A.dot if isinstance(given, LinearConstraint) else given.fun
        limits = given.lb, given.ub, given.keep_feasible
    elif isinstance(given, dict) and str(given.get("type")).lower() in ("eq", "ineq") and callable(given.get("fun")):
        function = Bound(given["fun"], tuple(given.get("args", ())))
        limits = 0.0, 0.0 if given["type"].lower() == "eq" else np.inf, False
    else:
        raise InputError("constraints: expected LinearConstraint, NonlinearConstraint, or a dict with type and fun")
    at_x0 = numbers(function(x0.copy()))
    try:
        lower, upper, hard = (np.broadcast_to(numbers(limit), at_x0.shape) for limit in limits)
    except ValueError:
        raise InputError(f"constraints: the limits do not fit the {len(at_x0)} value(s) at x0") from None
    return _Constraint(_Remembering(function, x0, at_x0), lower, upper, hard)
