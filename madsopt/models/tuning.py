"""OPTIM: a deterministic coordinate search over the hyperparameters of one model."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madsopt.models.data import Data, NotReady
from madsopt.models.metrics import metric
from madsopt.models.surrogate import Surrogate
from madsopt.settings.definition import DECAYING_KERNELS, DISTANCES, KERNELS, SPLINE_KERNELS, Definition

RANGES = {"kernel_shape": (0.01, 100.0), "theta": (0.001, 1.0), "ridge": (1e-16, 0.1), "power": (0.5, 2.0)}
"""Each is searched on a log scale."""
ORDER = ("degree", "kernel_type", "theta", "ridge", "kernel_shape", "power", "distance_type")
"""What matters most comes first, in case the budget ends."""
GRID = 6
"""The first sweep cuts each range into this many steps."""
SWEEPS = 12
DIGITS = 12
"""Scores that agree to this many places are tied."""


def tune(build: Callable[[Data, Definition], Surrogate], data: Data, definition: Definition) -> Surrogate:
    """The best model by its metric within BUDGET fits per tuned field; of equals, the simplest and smoothest."""
    best = replace(definition, tuned=frozenset())
    if not definition.tuned:
        return build(data, best)
    tried: set[Definition] = set()
    model, least, failure = None, (math.inf, math.inf), NotReady()

    def trials() -> Iterator[Definition]:
        yield best
        for sweep in range(SWEEPS):
            for name in sorted(definition.tuned, key=ORDER.index):
                for value in _alternatives(best, name, sweep):
                    yield replace(best, **{name: value})

    for trial in trials():
        if trial in tried:
            continue
        tried.add(trial)
        try:
            fitted = build(data, trial)
            score = round(float(metric(fitted, trial.metric).sum()), DIGITS), _complexity(trial, definition.tuned)
            if score < least:
                best, model, least = trial, fitted, score
        except NotReady as error:
            failure = error
        if len(tried) >= definition.budget * len(definition.tuned):
            break
    if model is None:
        raise failure
    return model


def _alternatives(definition: Definition, name: str, sweep: int) -> Sequence[Any]:
    """Every choice of a discrete field. For a real one, a grid in the first sweep, and ever nearer values after it."""
    if name == "degree":
        return range(3 if definition.type == "LOWESS" else 7)
    if name == "kernel_type":
        return KERNELS if definition.type == "RBF" else DECAYING_KERNELS
    if name == "distance_type":
        return DISTANCES
    if name == "kernel_shape" and definition.kernel_type in SPLINE_KERNELS:
        return ()
    low, high = RANGES[name]
    if sweep == 0:
        values = np.geomspace(low, high, GRID + 1)
    else:
        values = getattr(definition, name) * (high / low) ** (np.array([-1, 1]) / GRID / 2**sweep)
    return [float(f"{value:.4g}") for value in np.clip(values, low, high)]


def _complexity(definition: Definition, tuned: frozenset[str]) -> float:
    terms = {
        "degree": definition.degree,
        "distance_type": {"NORM2": 0, "NORM1": 1, "NORMINF": 1}.get(definition.distance_type, 10),
        "power": -definition.power,
        "kernel_type": 0,
    }
    return sum(terms[name] if name in terms else math.log(getattr(definition, name)) for name in ORDER if name in tuned)
