"""The progressive barrier of Audet and Dennis (2009), with the extreme barrier and its phase one."""

import math
from enum import IntEnum
from typing import NamedTuple


class Success(IntEnum):
    NONE = 0
    IMPROVING = 1
    """Less violation than the infeasible incumbent, at a higher objective."""
    DOMINATING = 2


class Point(NamedTuple):
    h: float
    f: float
    row: int


class Barrier:
    """Keeps a feasible and an infeasible incumbent, and tightens the violation ``h_max`` that the latter may have.

    While no point is acceptable, the incumbent is the one nearest to being so. That is phase one.
    """

    def __init__(self, h_min: float, h_max: float) -> None:
        self._h_min = h_min
        self.h_max = h_max
        self.feasible: Point | None = None
        self.infeasible: Point | None = None
        """As of the start of the iteration."""
        self.filter: list[Point] = []
        """The infeasible points within ``h_max`` that none dominates."""
        self._stranded: Point | None = None
        self._stranded_by = (math.inf, math.inf)
        self.success = Success.NONE
        """The best that this iteration has done."""

    @property
    def phase_one(self) -> bool:
        return self.feasible is None and not self.filter

    @property
    def best(self) -> Point | None:
        """The feasible incumbent, or else the point of least violation."""
        if self.phase_one:
            return self._stranded
        return self.feasible or min(self.filter)

    def centres(self, rho: float) -> list[Point]:
        """The primary poll centre, then the secondary one if there is one."""
        if self.feasible and self.infeasible:
            if self.infeasible.f < self.feasible.f - rho:
                return [self.infeasible, self.feasible]
            return [self.feasible, self.infeasible]
        only = self.feasible or self.infeasible or self.best
        return [only] if only else []

    def add(self, point: Point, hard_violation: float) -> Success:
        """Take an evaluated point. ``hard_violation`` is its violation of the EB constraints alone."""
        success = self._judge(point, hard_violation)
        self.success = max(self.success, success)
        return success

    def next_iteration(self) -> None:
        if self.infeasible:
            # The paper steps to the next violation down. Searches fill the filter faster than that would empty it.
            below = sorted(p.h for p in self.filter if p.h < self.infeasible.h)
            self.h_max = below[len(below) // 2] if self.success is Success.IMPROVING and below else self.infeasible.h
        self.filter = [p for p in self.filter if p.h <= self.h_max]
        self.infeasible = max(self.filter, default=None)  # Of undominated points, the most violated has the least f.
        self.success = Success.NONE

    def _judge(self, point: Point, hard_violation: float) -> Success:
        if point.f == math.inf:
            return Success.NONE
        if point.h <= self._h_min:
            if self.feasible and point.f >= self.feasible.f:
                return Success.NONE
            self.feasible = point
            return Success.DOMINATING
        if point.h == math.inf or point.h > self.h_max:
            if not self.phase_one or (self._stranded and (hard_violation, point.h) >= self._stranded_by):
                return Success.NONE
            self._stranded, self._stranded_by = point, (hard_violation, point.h)
            return Success.DOMINATING
        if any(p.h <= point.h and p.f <= point.f for p in self.filter):
            return Success.NONE
        ends_phase_one = self.phase_one
        self.filter = [p for p in self.filter if p.h < point.h or p.f < point.f] + [point]
        if self.infeasible is None:
            return Success.DOMINATING if ends_phase_one else Success.NONE
        if point.h <= self.infeasible.h and point.f <= self.infeasible.f:
            return Success.DOMINATING
        return Success.IMPROVING if point.h < self.infeasible.h else Success.NONE
