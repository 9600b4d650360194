"""Which variables mattered, judged from the points that a run happened to evaluate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from madsopt.models.data import NotReady
from madsopt.models.model import Model, fit
from madsopt.problem.arrays import Array, Indices
from madsopt.reporting.report.sample import well_spread
from madsopt.settings.definition import parse_definition

LEAST_POINTS = 10
GOOD_FIT = 0.98
MOST_VARIABLES = 60
DEFINITIONS = {
    "TYPE PRS DEGREE 1": MOST_VARIABLES,
    "TYPE PRS DEGREE 2": 18,
    "TYPE RBF PRESET O KERNEL_TYPE I1": MOST_VARIABLES,
    "TYPE DACE": 12,
}
"""From cheap to costly, each with the most variables that it is tried on."""


@dataclass(frozen=True, eq=False)
class Influence:
    shares: Array
    """One for each variable. They add up to 1."""
    fit: float
    """The leave-one-out R² of the model behind them."""


def influence(x: Array, y: Array) -> Influence | None:
    """Total effects (Jansen, 1999): how much a model of y changes when one coordinate is taken from another point.

    ``x`` is (m, n) and ``y`` is (m,). An optimiser moves all variables together and crowds around its answer, so
    plain correlations would credit any variable that drifted. Hence a joint model, fitted to well-spread points.
    None if there are too few points, or nothing varies.
    """
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) < LEAST_POINTS:
        return None
    chosen = well_spread(x)
    x, y, varied = x[chosen], y[chosen], np.flatnonzero(np.ptp(x[chosen], axis=0))
    if len(y) < max(LEAST_POINTS, len(varied) + 2) or y.min() == y.max():
        return None
    effects = np.zeros(x.shape[1])
    if len(varied) > MOST_VARIABLES:
        varied = varied[_steepest(x[:, varied], y)]
    x = x[:, varied]
    explained, model = max(_candidates(x, y), key=lambda pair: pair[0], default=(0.0, None))
    if model is None:
        return None

    others, fitted = np.random.default_rng(0).permutation(x), model.predict(x)
    for i, variable in enumerate(varied):
        moved = x.copy()
        moved[:, i] = others[:, i]
        effects[variable] = np.mean((model.predict(moved) - fitted) ** 2)
    return Influence(effects / effects.sum(), explained) if effects.any() else None


def _steepest(x: Array, y: Array) -> Indices:
    """The columns along which a plane through the ranks of y rises most."""
    slopes = np.linalg.lstsq((x - x.mean(axis=0)) / np.ptp(x, axis=0), _ranks(y), rcond=None)[0]
    return np.argsort(-np.abs(slopes))[:MOST_VARIABLES]


def _ranks(y: Array) -> Array:
    return np.searchsorted(np.sort(y), y).astype(float)


def _candidates(x: Array, y: Array) -> Iterator[tuple[float, Model]]:
    """Models, each with its R², until one is good. Where the values span decades, their ranks can still be modelled."""
    definitions = [definition for definition, most in DEFINITIONS.items() if x.shape[1] <= most]
    for definition, target in product(definitions, (y / np.abs(y).max(), _ranks(y))):
        with suppress(NotReady):
            model = fit(parse_definition(definition), x, target[:, None])
            explained = float(np.nan_to_num(1 - np.mean((model.leave_one_out()[:, 0] - target) ** 2) / target.var()))
            yield explained, model
            if explained >= GOOD_FIT:
                return
