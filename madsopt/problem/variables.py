"""The simulator's inputs, and the values that each may take."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from madsopt.problem.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Variables:
    """One entry per input of the simulator. Build it with :meth:`of`.

    A missing bound is infinite, and equal bounds fix a variable. A granularity of 0 means continuous, and an integer
    is a variable whose granularity is whole. The bounds of a free granular variable lie on its grid.
    """

    lower: Array
    upper: Array
    granularity: Array
    categorical: Mask
    periodic: Mask
    names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        granularity: ArrayLike = 0.0,
        categorical: ArrayLike = False,
        periodic: ArrayLike = False,
        names: tuple[str, ...] = (),
    ) -> Variables:
        """Move bounds inwards onto the grid. Where no node lies between them, they end up crossed."""
        low, high = np.array(lower, dtype=float), np.array(upper, dtype=float)
        unordered = np.full(low.shape, categorical, dtype=bool)
        step = np.where(low == high, 0.0, np.where(unordered, 1.0, granularity))
        grid = _Grid(step)
        return cls(
            np.where(step > 0, grid.node(np.ceil(_just_below(grid.steps(low)))), low) + 0.0,
            np.where(step > 0, grid.node(-np.ceil(_just_below(-grid.steps(high)))), high),
            step,
            unordered,
            np.full(low.shape, periodic, dtype=bool),
            names or tuple(f"x{i}" for i in range(len(low))),
        )

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def free(self) -> Mask:
        return self.lower < self.upper

    @cached_property
    def _grid(self) -> _Grid:
        return _Grid(self.granularity)

    def snap(self, x: Array) -> Array:
        """The nearest allowed point, for one point or for rows of points. Periodic variables wrap around."""
        if self.periodic.any():
            with np.errstate(invalid="ignore"):
                wrapped = self.lower + (x - self.lower) % (self.upper - self.lower)
            x = np.where(self.periodic & ((x < self.lower) | (x > self.upper)) & self.free, wrapped, x)
        if self.granularity.any():
            x = np.where(self.granularity > 0, self._grid.node(np.rint(self._grid.steps(x))), x)
        return np.minimum(np.maximum(x, self.lower), self.upper) + 0.0  # Adding zero turns -0.0 into 0.0.

    def allows(self, x: Array) -> bool:
        return np.array_equal(self.snap(x), x)

    def spell(self, x: Array) -> list[str]:
        """Each coordinate in the fewest digits that read back exactly; an integer never has a point or an exponent."""
        whole = (self.granularity > 0) & (self.granularity % 1 == 0)
        return [str(int(v)) if is_whole else spell(v) for v, is_whole in zip(x.tolist(), whole, strict=True)]


def spell(value: float) -> str:
    """The shortest text that reads back as this number."""
    return repr(float(value)).removesuffix(".0")


def _just_below(steps: Array) -> Array:
    """Less the error of rounding, so that a bound of 0.1 + 0.2 allows the node 0.3, and one of 1e-10 excludes 0."""
    return steps - np.minimum(8 * np.finfo(float).eps * np.abs(steps), 0.01)


class _Grid:
    """Multiples of decimal steps. As a ratio of whole numbers, 40951 steps of 0.1 give 4095.1 and not its neighbour."""

    def __init__(self, step: Array) -> None:
        self.step = np.where(step > 0, step, 1.0)
        ratios = [Decimal(repr(s)).as_integer_ratio() if s > 1e-290 else (s, 1) for s in self.step.tolist()]
        self.numerator, self.denominator = np.array(ratios, dtype=float).reshape(-1, 2).T

    def steps(self, x: Array) -> Array:
        return x / self.step

    def node(self, steps: Array) -> Array:
        nodes: Array = steps * self.numerator / self.denominator
        return nodes
