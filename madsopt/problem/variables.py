"""The simulator's inputs, and the values that each may take."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from madsopt.problem.arrays import Array, Mask
from madsopt.problem.fields import Field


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
    fields: Mapping[int, tuple[Field, ...]] = field(default_factory=dict)
    """For each variable that a deck holds with limited digits, the fields that it must fit."""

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
        """The nearest point that the simulator can be given, for one point or for rows of points."""
        return self.written(self._on_grid(x))

    def written(self, x: Array) -> Array:
        """As the fields of the decks hold it."""
        if self.fields:
            x = x.copy()
            for i, fields in self.fields.items():
                x[..., i] = np.reshape([held(value, fields) for value in x[..., i].ravel().tolist()], x.shape[:-1])
        return x

    def spacing(self, x: Array) -> Array:
        """From each coordinate to the next value that its fields hold; 0 without fields."""
        gaps = np.zeros(len(x))
        for i, fields in self.fields.items():
            value = held(float(x[i]), fields)
            gaps[i] = _inside(value + 1e-15 * (abs(value) or 1.0), 1, fields) - value
        return gaps

    def with_fields(self, fields: Mapping[int, tuple[Field, ...]]) -> Variables:
        """Bounds move inwards to values that the fields hold, and a fixed value to the nearest."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for i, own in fields.items():
            low, high = float(lower[i]), float(upper[i])
            lower[i], upper[i] = (
                (held(low, own),) * 2 if low == high else (_inside(low, 1, own), _inside(high, -1, own))
            )
        return replace(self, lower=lower, upper=upper, fields=fields)

    def allows(self, x: Array) -> bool:
        """A point that was evaluated elsewhere need not fit the fields."""
        return np.array_equal(self._on_grid(x), x) or np.array_equal(self.snap(x), x)

    def _on_grid(self, x: Array) -> Array:
        """The nearest point on the grid and within the bounds. Periodic variables wrap around."""
        if self.periodic.any():
            with np.errstate(invalid="ignore"):
                wrapped = self.lower + (x - self.lower) % (self.upper - self.lower)
            x = np.where(self.periodic & ((x < self.lower) | (x > self.upper)) & self.free, wrapped, x)
        if self.granularity.any():
            x = np.where(self.granularity > 0, self._grid.node(np.rint(self._grid.steps(x))), x)
        return np.minimum(np.maximum(x, self.lower), self.upper) + 0.0  # Adding zero turns -0.0 into 0.0.

    def spell(self, x: Array) -> list[str]:
        """Each coordinate in the fewest digits that read back exactly; an integer never has a point or an exponent."""
        whole = (self.granularity > 0) & (self.granularity % 1 == 0)
        return [str(int(v)) if is_whole else spell(v) for v, is_whole in zip(x.tolist(), whole, strict=True)]


def spell(value: float) -> str:
    """The shortest text that reads back as this number."""
    return repr(float(value)).removesuffix(".0")


def held(value: float, fields: tuple[Field, ...]) -> float:
    """A value near this one that all the fields hold alike."""
    for _ in fields:
        for each in fields:
            value = each.held(value)
    return value


def _inside(bound: float, side: int, fields: tuple[Field, ...]) -> float:
    """The value nearest to a bound that the fields hold, above it for side 1 and below it for -1."""
    step = abs(bound) * 1e-16
    value = held(bound, fields)
    while side * (value - bound) < 0 and step < 1e300:
        step = max(1.5 * step, abs(value - bound), 1e-300)
        value = held(bound + side * step, fields)
    return value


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
