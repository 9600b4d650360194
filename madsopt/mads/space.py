"""The coordinates in which MADS and its searches work."""

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.variables import Variables

NO_SCALE = 1e19
"""Users write a bound this large to mean that there is none, so it says nothing of the variable's scale."""
LARGEST = 1e100
"""No coordinate goes further than this many units from zero, so that its square cannot overflow."""


class Space:
    """The free variables, each divided by its *unit*, the initial frame size. Points here are called u.

    Everything above this class is thereby blind to the user's units. A periodic variable has no bounds here.
    """

    def __init__(self, variables: Variables, unit: Array) -> None:
        free = variables.free
        self.variables = variables
        self.n = int(free.sum())
        self.unit = unit[free]
        self.grid = variables.granularity[free] / self.unit
        self.granular = self.grid > 0
        self.categorical = variables.categorical[free]
        self.periodic = variables.periodic[free]
        with np.errstate(over="ignore"):
            self.low = np.maximum(variables.lower[free] / self.unit, -LARGEST)
            self.high = np.minimum(variables.upper[free] / self.unit, LARGEST)
        self.period = np.where(self.periodic, self.high - self.low, 1.0)
        self.lower = np.where(self.periodic, -LARGEST, self.low)
        self.upper = np.where(self.periodic, LARGEST, self.high)
        self._wraps = bool(self.periodic.any())

    def scaled(self, x: Array) -> Array:
        """u, from all the user's coordinates."""
        return x[..., self.variables.free] / self.unit

    def moved(self, x: Array, step: Array) -> Array:
        """The allowed point, in the user's coordinates, nearest to x + step. Bounds are met exactly."""
        free = self.variables.free
        u, y = self.scaled(x) + step, x.copy()
        y[free] += np.clip(step, -LARGEST, LARGEST) * self.unit
        for side, bound, limit in ((-1, self.variables.lower, self.lower), (1, self.variables.upper, self.upper)):
            reached = (side * (u - limit) >= -1e-15 * np.abs(limit)) & (np.abs(limit) < LARGEST) & (step != 0)
            y[free] = np.where(reached, bound[free], y[free])
        return self.variables.snap(y)

    def widened(self, values: Array) -> Array:
        """One value per free variable, spread over all the variables with 0 for the fixed ones."""
        full = np.zeros(len(self.variables))
        full[self.variables.free] = values
        return full

    def offsets(self, u: Array, centre: Array) -> Array:
        """u - centre, the short way round for periodic variables."""
        difference = u - centre
        if self._wraps:
            difference -= self.periodic * self.period * np.rint(difference / self.period)
        return difference

    def allowed(self, u: Array) -> Array:
        """The nearest points on the grid and within the bounds."""
        step = np.where(self.granular, self.grid, 1.0)
        return np.minimum(np.maximum(np.where(self.granular, np.rint(u / step) * step, u), self.lower), self.upper)

    def box(self, centre: Array, reach: float) -> tuple[Array, Array]:
        """The bounds, with each missing one placed ``reach`` units from the centre."""
        low = np.where(np.abs(self.low * self.unit) < NO_SCALE, self.low, -LARGEST)
        high = np.where(np.abs(self.high * self.unit) < NO_SCALE, self.high, LARGEST)
        bounded = (low > -LARGEST) & (high < LARGEST)
        return (
            np.where(bounded, low, np.maximum(self.low, centre - reach)),
            np.where(bounded, high, np.minimum(self.high, centre + reach)),
        )


def natural_unit(variables: Variables, start: Array) -> Array:
    """A tenth of the range; failing that, of the start's size or its distance to its only bound; failing that, 1."""
    lower = np.where(np.abs(variables.lower) < NO_SCALE, variables.lower, np.nan)
    upper = np.where(np.abs(variables.upper) < NO_SCALE, variables.upper, np.nan)
    unit = np.ones(len(variables))
    for length in (np.abs(start), upper - start, start - lower, upper - lower):
        unit = np.where(length > 0, length / 10, unit)
    return unit
