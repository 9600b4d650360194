"""Turns the arguments of a call in Python, and what scipy passes to a method, into settings and one blackbox."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from madsopt.api.names import Names
from madsopt.arrays import Array, Mask
from madsopt.errors import InputError
from madsopt.evaluation.blackbox import numbers
from madsopt.problem.known import Known
from madsopt.settings.declare import Error, Findings
from madsopt.settings.kinds import bare
from madsopt.settings.reader import settings_from
from madsopt.settings.settings import Settings

_OF_PROGRAMS = (
    *("BB_EXE", "BB_REDIRECTION", "BB_TIMEOUT", "BB_INPUT_INCLUDE_SEED", "BB_INPUT_INCLUDE_TAG", "BB_TEMPLATE"),
    *("READ_OUTPUT", "TMP_DIR", "EVAL_DIR", "EVAL_DIR_COPY", "EVAL_DIR_KEEP", "OBSERVED_FILE"),
    *("BB_OUTAGE_AFTER", "BB_OUTAGE_WAIT"),
)


def program_keywords(settings: Settings, has_cheap: bool) -> list[str]:
    """Those that were given, but that only a simulator program can honour."""
    names = _OF_PROGRAMS if has_cheap else (*_OF_PROGRAMS, "SURROGATE_EXE")
    return [name for name in names if name in settings.given]


def statement(
    x0: Any,
    bounds: Any,
    outputs: Any,
    integrality: ArrayLike | None,
    max_evals: int | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
    scipy_constraints: Any = (),
    cheap: object = None,
) -> tuple[Settings, Names, Constraints]:
    """Several rows in ``x0`` are several starting points. With none, the bounds or the options give the dimension."""
    stated: dict[str, Any] = {"MAX_BB_EVAL": max_evals, "SEED": seed}
    names, has_cheap = Names.of(x0, bounds, outputs, integrality), cheap is not None
    named = names.keywords(x0, bounds, outputs)
    options = _with_named(names.numbered(_with_scipy_names(options)), named)
    if names.variables:
        x0, bounds, integrality = None if "X0" in named else x0, None if "LOWER_BOUND" in named else bounds, None
    constraints = Constraints(scipy_constraints, named.get("X0", x0))
    outputs, options = constraints.declared(None if names.outputs else outputs, options, bool(names.outputs))
    stated["BB_OUTPUT_TYPE"] = outputs if outputs is None or isinstance(outputs, str) else " ".join(map(str, outputs))
    size = len(names.variables) or None
    if x0 is not None:
        starts = _starts(x0)
        size, stated["X0"] = starts.shape[1], starts.tolist()
        bounded = bounds is not None or any("BOUND" in str(keyword).upper() for keyword in options or ())
        if np.ndim(x0) == 2 and (doubt := _other_meaning(starts, bounded)):
            warnings.warn(f"x0 is read as {len(starts)} starting point(s) in {size} variable(s). {doubt}", stacklevel=3)
    if bounds is not None:
        stated["LOWER_BOUND"], stated["UPPER_BOUND"] = lower, _ = sides(bounds, size)
        size = len(lower)
    if integrality is not None:
        flags = numbers(integrality).tolist()
        if not set(flags) <= {0, 1}:
            warnings.warn("integrality is read as True or False for each variable, not as indices", stacklevel=3)
        stated["BB_INPUT_TYPE"] = ["I" if flag else "R" for flag in flags * (size or 1 if len(flags) == 1 else 1)]
    if size is None and not options:
        raise InputError("give x0 or bounds, to say how many variables there are")
    stated["DIMENSION"] = size

    def check(settings: Settings) -> Findings:
        return (Error(name, "it is for a program; use 'madsopt run'") for name in program_keywords(settings, has_cheap))

    stated["SURROGATE_EXE"] = "$function" if has_cheap else None  # Proposers learn from this that there is one.
    settings = settings_from(stated, {} if options is None else options, checks=[check], known=constraints.known)
    for notice in settings.notices:
        warnings.warn(notice, stacklevel=3)
    return settings, names, constraints


def _with_scipy_names(options: Any) -> Any:
    """A keyword prevails over scipy's name for it."""
    if not isinstance(options, Mapping):
        return options
    theirs = {name: value for name, value in options.items() if name in (*_OPTIONS, "disp")}
    return (
        {**keywords_of(theirs, False), **{name: value for name, value in options.items() if name not in theirs}}
        if theirs
        else options
    )


def _with_named(options: Any, named: Mapping[str, Any]) -> Any:
    """The options add to the goals and the uncertain inputs that were given by name, and override the rest."""
    if not (named and isinstance(options, Mapping | None)):
        return options
    given = {str(key).strip().upper(): value for key, value in (options or {}).items() if value is not None}
    for key in given.keys() & named.keys() & {"MINIMIZE", "MAXIMIZE", "CONSTRAINT", "UNCERTAIN_VARIABLE"}:
        given[key] = [*_listed(named[key]), *_listed(given[key])]
    return {**named, **given}


def _starts(x0: ArrayLike) -> Any:
    try:
        starts = np.atleast_2d(np.asarray(x0, dtype=float))
    except (TypeError, ValueError):
        hint = "; give bounds as bounds=" * hasattr(x0, "lb")
        raise InputError(f"x0: expected a point, or rows of points{hint}") from None
    if starts.ndim > 2 or not starts.size:
        raise InputError(f"x0: expected a point, or rows of points, found the shape {np.shape(x0)}")
    return starts


def _other_meaning(starts: Array, bounded: bool) -> str:
    """scipy's global methods take bounds where we take x0, and a column may be meant as one point."""
    pairs, two_sides = (
        len(each) == 2 and not (each[0] > each[1]).any() and (each[0] != each[1]).any() for each in (starts.T, starts)
    )
    if (pairs or two_sides) and not bounded:
        return "If these are bounds, give them as bounds=[(lower, upper), ...]."
    return "If it is one point, give it as a flat array." * (starts.shape[1] == 1 < len(starts) and not bounded)


def sides(bounds: Any, size: int | None) -> tuple[list[Any], list[Any]]:
    """From pairs, or from a ``scipy.optimize.Bounds``. As in scipy, one pair holds for every variable."""
    if hasattr(bounds, "lb"):
        lower, upper = np.broadcast_arrays(numbers(bounds.lb), numbers(bounds.ub))
        pairs = list(zip(lower, upper, strict=True))
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise InputError("bounds: expected a pair (lower, upper) for each variable") from None
    pairs *= size or 1 if len(pairs) == 1 else 1
    if size not in (None, len(pairs)):
        raise InputError(f"bounds: expected {size} pair(s), one for each coordinate of x0, found {len(pairs)}")
    return [low for low, _ in pairs], [high for _, high in pairs]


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
    known: Array
    """Which of its values hold at every point that is evaluated."""
    matrix: Array | None = None
    """If it is linear."""

    def roles(self) -> list[str]:
        """A known one is only recorded."""
        sides = zip(self._sides(self.known), self._sides(self.lower == self.upper), strict=True)
        return ["EXTRA_O" if known else "EQPB" if equal else "PB" for known, equal in sides]

    def as_known(self, n: int, text: str) -> Iterator[Known]:
        equal = self._sides(self.lower == self.upper)
        for is_equality in (False, True):
            if not (chosen := self._sides(self.known) & (equal == is_equality)).any():
                continue
            if self.matrix is None:
                yield Known.of_function(_OverRows(self, chosen), n, int(chosen.sum()), text, is_equality)
            else:
                rows = np.concatenate([self.matrix[self._above], -self.matrix[self._below]])[chosen]
                limits = np.concatenate([self.upper[self._above], -self.lower[self._below]])[chosen]
                yield Known.linear(rows, limits, text, is_equality)

    @property
    def _above(self) -> Mask:
        return np.isfinite(self.upper)

    @property
    def _below(self) -> Mask:
        return np.asarray(np.isfinite(self.lower) & (self.lower != self.upper))

    def _sides(self, flags: Array | Mask) -> Mask:
        """From one for each value, to one for each side that has a limit."""
        return np.concatenate([flags[self._above], flags[self._below]]).astype(bool)

    def __call__(self, x: Array) -> Array:
        values = numbers(self.function(x))
        if values.shape != self.lower.shape:
            if np.isnan(values).any():
                return np.full(len(self.roles()), np.nan)
            raise InputError(f"a constraint gave {len(self.lower)} value(s) at x0, and now {len(values)}")
        above, below = self._above, self._below
        return np.concatenate([values[above] - self.upper[above], self.lower[below] - values[below]])


@dataclass(frozen=True, eq=False)
class _OverRows:
    constraint: _Constraint
    chosen: Mask

    def __call__(self, points: Array) -> Array:
        return np.array([self.constraint(x.copy())[self.chosen] for x in points])


_GOALS = ("MINIMIZE", "MINIMISE", "MAXIMIZE", "MAXIMISE")


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


class Constraints:
    """scipy's constraints, as further outputs. A linear one, or one that is to be kept feasible, is also known.

    Only a call shows how many values a constraint has. It is made at x0, and serves when x0 is evaluated.
    """

    def __init__(self, given: Any, x0: ArrayLike | None) -> None:
        listed = given if isinstance(given, list | tuple) else [given] if given else []
        if listed and (x0 is None or np.isnan(_starts(x0)[0]).any()):
            raise InputError("constraints: they need x0, with a value for every variable")
        self._constraints = [_constraint(each, _starts(x0)[0]) for each in listed if x0 is not None]

        self.known = [
            known
            for k, each in enumerate(self._constraints)
            for known in each.as_known(_starts(np.asarray(x0)).shape[1], f"constraints[{k}]")
        ]

    def declared(
        self, outputs: str | Sequence[str] | None, options: Mapping[str, Any] | None, by_name: bool
    ) -> tuple[str | Sequence[str] | None, Mapping[str, Any] | None]:
        """The roles and the options, with the constraints after the function's own outputs.

        Where OUTPUT_NAMES has only those, the constraints are named too. Other names are taken to cover them already.
        """
        if not (added := [role for constraint in self._constraints for role in constraint.roles()]):
            return outputs, options
        roles = [*([outputs] if isinstance(outputs, str) else outputs or ["OBJ"]), *added]
        given = (
            {str(key).strip().upper(): value for key, value in options.items()} if isinstance(options, Mapping) else {}
        )
        own = " ".join(map(str, _listed(given.get("OUTPUT_NAMES"))))
        goals = " ".join(str(each) for key in _GOALS for each in _listed(given.get(key)))
        has_formula = bool(re.search(r"[-+*/^]|\w[(\[]", f"{own} {goals}")) or "DEFINE" in given or by_name
        if not own or (len(bare([own])) == len(bare(list(map(str, roles)))) and not has_formula):
            return roles, options
        names = [f"constraints_{k}" for k in range(len(added))]
        limits = [
            f"{name} {'=' if role == 'EQPB' else '<='} 0"
            for name, role in zip(names, added, strict=True)
            if role != "EXTRA_O"
        ]
        given |= {"OUTPUT_NAMES": " ".join([own, *names]), "CONSTRAINT": [*_listed(given.get("CONSTRAINT")), *limits]}
        return outputs and roles, given

    def appended(self, x: Array, own: Any) -> Any:
        """To what the function gave at x, unless that is a failure."""
        if not self._constraints:
            return own
        if own is None or np.isnan(numbers(own)).all():
            return None
        added = np.concatenate([constraint(x.copy()) for constraint in self._constraints])
        return (*(own if isinstance(own, tuple | list) else [own]), *added)


@dataclass(frozen=True)
class Constrained:
    """A function followed by its constraints, as one blackbox."""

    function: Callable[[Array], Any]
    constraints: Constraints

    def __call__(self, x: Array) -> Any:
        return self.constraints.appended(x, self.function(x.copy()))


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
        limits = given.lb, given.ub, isinstance(given, LinearConstraint) or given.keep_feasible
    elif isinstance(given, dict) and str(given.get("type")).lower() in ("eq", "ineq") and callable(given.get("fun")):
        function = Bound(given["fun"], tuple(given.get("args", ())))
        limits = 0.0, 0.0 if given["type"].lower() == "eq" else np.inf, False
    else:
        raise InputError("constraints: expected LinearConstraint, NonlinearConstraint, or a dict with type and fun")
    at_x0 = numbers(function(x0.copy()))
    try:
        lower, upper, known = (np.broadcast_to(numbers(limit), at_x0.shape) for limit in limits)
    except ValueError:
        raise InputError(f"constraints: the limits do not fit the {len(at_x0)} value(s) at x0") from None
    matrix = np.asarray(given.A @ np.eye(len(x0)), dtype=float) if isinstance(given, LinearConstraint) else None
    return _Constraint(_Remembering(function, x0, at_x0), lower, upper, known, matrix)
