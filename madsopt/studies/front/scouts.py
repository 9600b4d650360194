"""Ordinary runs of MADS on weighted sums of the objectives. They find a feasible point, the ends and better basins."""

import numpy as np
from scipy.spatial.distance import cdist

from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.problem.arrays import Array
from madsopt.searches.nested import Nested
from madsopt.studies.front.archive import Archive

APPETITE = 2.0
"""Of all the scouts together."""
WANDERING = 2.0
RANK = 0.5
LENGTH = 3
FRAME = 0.5
OTHERS = 0.02
"""The weight of the other objectives for a scout that seeks the best value of one."""
DRIFT = 10.0
"""A scout starts again when the objectives' extents have changed by this factor against one another."""


def scouts(state: State, archive: Archive) -> list["Scout"]:
    """One for the middle of the front, and one for each end."""
    return [Scout(state, archive, weights) for weights in (np.ones(archive.m), *(np.eye(archive.m) + OTHERS))]


class Scout:
    def __init__(self, state: State, archive: Archive, weights: Array) -> None:
        self._state = state
        self._archive = archive
        self._weights = weights
        self._central = bool(np.ptp(weights) == 0)
        self.name = "middle of the front" if self._central else "end of the front"
        self._run: Nested | None = None
        self._span = archive.span
        self._heard = 0
        """How many of the finished rows the run has been told."""
        self._asked: set[int] = set()

    def appetite(self) -> float:
        if not len(self._archive.front):
            return float(self._central)
        return APPETITE / 2 / (1 if self._central else self._archive.m)

    def step(self) -> Steps[None]:
        state, history = self._state, self._state.history
        drift = self._archive.span / self._span
        if self._run is None or (drift.max() > DRIFT * drift.min() and len(self._archive.front)):
            self._run, self._span, self._heard, self._asked = Nested(state), self._archive.span, 0, set()
        run, scale = self._run, self._weights / self._span
        for row in history.finished[self._heard :]:
            if row not in self._asked:
                run.tell(history.x[row], _values(state, self._archive, row, scale))
        self._heard = len(history.finished)
        if (x := run.ask()) is not None:
            [row] = yield Request(state.space.scaled(x)[None], self.name)
            run.tell(x, _values(state, self._archive, row, scale))  # The mesh has moved the point by next to nothing.
            self._asked.add(row)


class Wanderer:
    """Short descents from points that lie far from the front's own, which may lead to another part of it."""

    name = "front restart"

    def __init__(self, state: State, archive: Archive) -> None:
        self._state = state
        self._archive = archive
        self._visited: list[int] = []
        self._run: Nested | None = None
        self._scale = archive.span
        self._left = 0

    def appetite(self) -> float:
        return WANDERING * bool(len(self._archive.front))

    def step(self) -> Steps[None]:
        state = self._state
        if self._run is None or self._left <= 0:
            self._run = self._begin()
        run, scale = self._run, self._scale
        self._left -= 1
        if (x := run.ask()) is not None:
            [row] = yield Request(state.space.scaled(x)[None], self.name)
            run.tell(x, _values(state, self._archive, row, scale))
            self._visited.append(row)

    def _begin(self) -> Nested:
        state, archive, history = self._state, self._archive, self._state.history
        rows = history.working_set()
        rows = rows[np.argsort(archive.shortfall(archive.f[rows]), kind="stable")]
        taken = history.u[np.append(archive.front[-200:], self._visited[-200:]).astype(np.intp)]
        apart = cdist(history.u[rows], taken).min(axis=1)
        start = int(rows[np.argmax(apart / (np.arange(len(rows)) / len(rows) + RANK))])
        self._visited.append(start)
        self._left = LENGTH * (state.space.n + 1)
        self._scale = state.rng.dirichlet(np.full(archive.m, 2.0)) / (archive.f[rows].std(axis=0) + 1e-3 * archive.span)
        run = Nested(state, frame=np.full(state.space.n, FRAME))
        run.tell(history.x[start], _values(state, archive, start, self._scale))
        return run


def _values(state: State, archive: Archive, row: int, scale: Array) -> Array | None:
    history = state.history
    return np.append(archive.f[row] @ scale, history.c[row]) if history.sound[row] else None
