"""The length scales of one output of a DACE model, by maximum likelihood."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from madsopt.models.correlations import Correlation, correlation
from madsopt.models.data import NotReady
from madsopt.models.process import INDEFINITE, Process
from madsopt.problem.arrays import Array
from madsopt.settings.definition import Definition

STRETCHES = (1e-3, 20.0)
"""The range of one over a length scale, where the inputs have a standard deviation of 1."""
NUGGETS = (1e-12, 1.0)
"""The range of RIDGE OPTIM."""
POWERS = (2.0, 1.95, 1.8, 1.5, 1.0)
"""The choices of POWER OPTIM."""
SCREENED = 24
DESCENTS = 4
"""So many starts are tried, and the best few followed downhill."""
UNLIKELY = 1e3
"""The cost where the correlation matrix cannot be factorised. It is finite so that a line search can back away."""


@dataclass(frozen=True, eq=False)
class Scales:
    correlation: Correlation
    stretch: Array
    """(n,): theta^(1/power)."""
    nugget: float


class Likelihood:
    """x is (p, n) without repeats, the trend is (p, q) of full rank, and z is (p,)."""

    def __init__(self, x: Array, trend: Array, z: Array) -> None:
        self._pairs = np.tril_indices(len(x), -1)
        self._offsets = np.abs(x[self._pairs[0]] - x[self._pairs[1]])
        self._trend, self._z = trend, z[:, None]
        self._best: tuple[float, Scales] | None = None
        self._evaluations = 0

    def process(self, scales: Scales) -> Process:
        return self._factorised(scales.correlation.value(self._offsets * scales.stretch), scales.nugget)

    def maximise(self, definition: Definition, start: Scales | None) -> Scales:
        """The likeliest values of what the definition leaves free. From a ``start`` it makes fewer descents."""
        n = self._offsets.shape[1]
        for power in POWERS if "power" in definition.tuned else (definition.power,):
            family = correlation(definition.correlation, power)
            stretch = STRETCHES if "theta" in definition.tuned else (definition.theta ** (1 / family.power),) * 2
            nugget = NUGGETS if "ridge" in definition.tuned else (definition.ridge,) * 2
            bounds = np.log(np.clip([stretch] * n + [nugget], 1e-100, 1e100))
            self._search(family, bounds, start, definition.budget)
            start = self._best[1] if self._best else start
        if self._best is None:
            raise NotReady(INDEFINITE)
        return self._best[1]

    def _search(self, family: Correlation, bounds: Array, start: Scales | None, budget: int) -> None:
        low, high = bounds.T
        n, limit = len(low) - 1, self._evaluations + budget * int((low < high).sum())
        random = np.random.default_rng(len(self._z))
        spread = random.normal(size=(SCREENED, n)) * (np.arange(SCREENED) % 2)[:, None]  # Every other is isotropic.
        stretches = np.log(np.geomspace(0.05, 8, SCREENED) / math.sqrt(n))[:, None] + spread
        starts = np.c_[stretches, np.log(random.choice([1e-8, 1e-4, 1e-2, 1e-1], SCREENED))]
        starts = np.unique(np.clip(starts[:: 3 if start else 1], low, high), axis=0)
        starts = starts[np.argsort([self._cost(point, family, slopes=False)[0] for point in starts], kind="stable")]
        if start:
            starts = np.array([np.clip(np.log(np.r_[start.stretch, start.nugget]), low, high), starts[0]])
        for point in starts[:DESCENTS]:
            if self._evaluations < limit:
                options = {"maxfun": limit - self._evaluations, "ftol": 1e-5, "gtol": 1e-4, "maxls": 8}
                minimize(self._cost, point, (family,), "L-BFGS-B", jac=True, bounds=bounds, options=options)

    def _cost(self, logs: Array, family: Correlation, slopes: bool = True) -> tuple[float, Array]:
        """ln(variance) + ln(det R) / p, and its gradient in the logarithms of the stretches and the nugget."""
        self._evaluations += 1
        p, scales = len(self._z), Scales(family, np.exp(logs[:-1]), math.exp(logs[-1]))
        offsets = self._offsets * scales.stretch
        values = family.value(offsets)
        try:
            process = self._factorised(values, scales.nugget)
        except NotReady:
            return UNLIKELY, np.zeros(len(logs))
        variance = max(process.squares[0] / p, 1e-30)  # The trend alone may fit exactly.
        cost = math.log(variance) + process.log_determinant / p
        if self._best is None or cost < self._best[0]:
            self._best = cost, scales
        if not slopes:
            return cost, np.zeros(len(logs))
        sensitivity = (process.inverse() - process.weights * process.weights.T / variance) / p
        by_stretch = 2 * (sensitivity[self._pairs] * values) @ (offsets * family.slope(offsets))
        return cost, np.r_[by_stretch, scales.nugget * sensitivity.trace()]

    def _factorised(self, values: Array, nugget: float) -> Process:
        """The diagonal gets (10 + p) rounding errors, as in DACE, and more only if that is not enough."""
        p = len(self._z)
        matrix = np.zeros((p, p), order="F")
        matrix[self._pairs] = values
        rounding = (10 + p) * np.finfo(float).eps
        for jitter in (rounding, 100 * rounding):
            np.fill_diagonal(matrix, 1 + nugget + jitter)
            with suppress(NotReady):
                return Process(matrix, self._trend, self._z)
        raise NotReady(INDEFINITE)
