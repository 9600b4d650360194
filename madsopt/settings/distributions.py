"""The grammar of UNCERTAIN_VARIABLE: a distribution by its everyday name and numbers, or as scipy.stats has it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import bare, expected, real, suggestion
from madsopt.settings.vectors import LARGEST, index_range

QUANTILES = 2000
"""About this many are averaged, in all, to give the means of a distribution's slices."""
_FORM = "a variable or a range of them, then a distribution and its numbers"


class _Family(NamedTuple):
    numbers: str
    rule: str
    scipy_name: str
    arguments: Callable[..., tuple[float, ...]]


_FAMILIES = {
    "NORMAL": _Family("mean deviation", "deviation > 0", "norm", lambda m, s: (m, s)),
    "UNIFORM": _Family("low high", "low < high", "uniform", lambda a, b: (a, b - a)),
    "LOGNORMAL": _Family("mu sigma", "sigma > 0", "lognorm", lambda m, s: (s, 0, math.exp(m))),
    "LOGUNIFORM": _Family("low high", "0 < low < high", "loguniform", lambda a, b: (a, b)),
    "TRIANGULAR": _Family(
        "low mode high", "low <= mode <= high", "triang", lambda a, c, b: ((c - a) / (b - a), a, b - a)
    ),
    "EXPONENTIAL": _Family("mean", "mean > 0", "expon", lambda m: (0, m)),
    "GAMMA": _Family("shape scale", "both above 0", "gamma", lambda k, s: (k, 0, s)),
    "WEIBULL": _Family("shape scale", "both above 0", "weibull_min", lambda k, s: (k, 0, s)),
    "BETA": _Family("a b", "both above 0", "beta", lambda a, b: (a, b)),
    "POISSON": _Family("mean", "mean >= 0", "poisson", lambda m: (m,)),
    "BINOMIAL": _Family("trials probability", "whole trials and 0 <= probability <= 1", "binom", lambda n, p: (n, p)),
}
_ALIASES = {"GAUSSIAN": "NORMAL", "TRIANGLE": "TRIANGULAR", "LOG_NORMAL": "LOGNORMAL", "LOG-NORMAL": "LOGNORMAL"}


@dataclass(frozen=True, eq=False)
class Distribution:
    """Each of the variables follows it, independently of the others."""

    variables: range
    law: Any
    """A frozen distribution of scipy.stats."""
    shares: tuple[float, float] = (0.0, 1.0)
    """The cumulative probabilities between which it is kept."""

    @property
    def discrete(self) -> bool:
        return hasattr(self.law, "pmf")

    def quantiles(self, shares: Array) -> Array:
        low, high = self.shares
        return np.asarray(self.law.ppf(low + (high - low) * shares), dtype=float)

    def slice_means(self, count: int) -> Array:
        """Of ``count`` equally likely slices. A discrete law keeps to its own values, and so gives their medians."""
        parts = 1 if self.discrete else max(QUANTILES // count, 1)
        values = self.quantiles((np.arange(count * parts) + 0.5) / (count * parts))
        return np.array([float(f"{mean:.12g}") for mean in values.reshape(count, parts).mean(axis=1)])

    @cached_property
    def deviation(self) -> float:
        return float(self.law.std() if self.shares == (0.0, 1.0) else self.slice_means(QUANTILES).std())


def distribution() -> Kind[Distribution]:
    return Kind(_FORM, _distribution)


def _distribution(words: Words, context: Context) -> Distribution:
    variables, parts = index_range(words[0], context), bare(words[1:])
    if not parts:
        raise expected(_FORM, words)
    name, *rest = parts
    cut = next((i for i, word in enumerate(rest) if word.upper() == "WITHIN"), len(rest))
    with np.errstate(all="ignore"):
        law = _law(name, rest[:cut], context)
        found = Distribution(variables, law, _shares(law, rest[cut + 1 :], context) if rest[cut:] else (0.0, 1.0))
        if not (np.abs(found.quantiles(np.array([1e-6, 1 - 1e-6]))) < LARGEST).all():
            raise InputError(f"{quote(' '.join(parts))} has values that are too large to compute with")
    return found


def _law(name: str, words: Words, context: Context) -> Any:
    from scipy import stats  # It takes most of a second, which other runs are spared.

    family = _FAMILIES.get(_ALIASES.get(name.upper(), name.upper()))
    maker = getattr(stats, family.scipy_name if family else name.lower(), None)
    if not isinstance(maker, stats.rv_continuous | stats.rv_discrete):
        choices = f"one of {', '.join(_FAMILIES)}, or the name of a distribution in scipy.stats"
        raise expected(choices, [name], suggestion(name, _FAMILIES))
    if family:
        form = f"{name.upper()} {family.numbers}, with {family.rule}"
    else:
        place = "[loc [scale]]" if isinstance(maker, stats.rv_continuous) else "[loc]"
        form = " ".join([maker.name, *(maker.shapes or "").replace(",", "").split(), place, "as scipy.stats allows"])
    try:
        numbers = [real().parse([word], context) for word in words]
        law = maker(*(family.arguments(*numbers) if family else numbers))
        if not math.isnan(law.support()[0]):
            return law
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise expected(form, [name, *words])


def _shares(law: Any, words: Words, context: Context) -> tuple[float, float]:
    if len(words) != 2:
        raise expected("WITHIN low high, where - is no limit", ["WITHIN", *words])
    low, high = (
        side * math.inf if word == "-" else real(infinite=True).parse([word], context)
        for side, word in zip((-1, 1), words, strict=True)
    )
    below, up_to = float(law.cdf(np.nextafter(low, -math.inf))), float(law.cdf(high))
    if not up_to - below > 1e-9:
        raise InputError(f"the distribution has next to no probability WITHIN {low:g} {high:g}")
    return below, up_to
