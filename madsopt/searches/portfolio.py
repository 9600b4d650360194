"""The searches of a run, and the order in which they get evaluations."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Steps
from madsopt.mads.stops import has_budget
from madsopt.problem.arrays import Array
from madsopt.searches.overview import Overview
from madsopt.searches.search import Member, Search
from madsopt.searches.shares import Shares
from madsopt.searches.simple import Opening

PATIENCE = 15
"""The poll runs after this many times n + 1 evaluations without a dominating point."""
SHORT_PATIENCE = 3
"""The same when a stop rule or the surrogate search waits on the iterations."""


class Portfolio:
    """``regular`` searches run once in each iteration. ``members`` compete: the one that is owed most goes next."""

    def __init__(self, state: State, regular: list[Search], members: list[Member]) -> None:
        self._state = state
        self._regular = regular
        self._members = members
        self._shares = Shares(state, members)
        self._credit = np.where(np.arange(len(members)) > 0, -state.round, 0.0)  # The first has a head start.
        self._opening = Opening(state)
        options = state.settings.mads
        waited_on: Sequence[object] = (options.min_frame_size, options.min_mesh_size, options.max_iterations)
        hurried = not has_budget(state) or any(rule is not None for rule in waited_on)
        surrogate = state.settings.surrogate.sgtelib_model_search
        self._least = 2 * state.round * surrogate
        """Evaluations that the members get in each iteration, or the surrogate search would crowd them out."""
        self._patience = (SHORT_PATIENCE if hurried or surrogate else PATIENCE) * (state.space.n + 1)

    def search(self) -> Steps[None]:
        state = self._state
        if state.merit.leader is None:
            return
        spent = 0
        for search in self._regular:
            if not state.dominated:
                yield from _new_rows(state, search)
        while (spent < self._least or not state.dominated) and spent < self._patience:
            if not (shares := self._shares.now()).any():
                return
            spent += yield from self._turn(shares)

    def spare(self) -> Steps[None]:
        if self._state.merit.leader is not None and (shares := self._shares.now()).any():
            yield from self._turn(shares)
        else:
            yield from self._opening.step()

    def rank(self, points: Array) -> Steps[Array | None]:
        yield from ()
        state, centre = self._state, self._state.centres[0]
        with suppress(np.linalg.LinAlgError):
            if state.history.sound[centre]:
                scale = float(np.abs(points - state.history.u[centre]).max())
                return Overview(state, centre, scale or 1.0).merit(points)
        return None

    def _turn(self, shares: Array) -> Steps[int]:
        """One step of the member that is owed most. Returns its cost."""
        chosen = int(np.argmax(np.where(shares > 0, self._credit, -np.inf)))
        debit = shares - (np.arange(len(shares)) == chosen)
        self._credit += debit  # Before the result, so that the next free worker's choice allows for this one.
        rows = yield from _new_rows(self._state, self._members[chosen])
        self._credit += debit * max(0, len(rows) - 1)
        self._shares.count(chosen, rows)
        return max(1, len(rows))


def _new_rows(state: State, search: Search) -> Steps[list[int]]:
    """Run a step, and return the rows that it added to the history. A factorisation that fails ends only the step."""
    new: list[int] = []
    steps = search.step()
    with suppress(StopIteration, np.linalg.LinAlgError):
        request = next(steps)
        while True:
            known = len(state.history)
            rows = yield request
            new += [] if request.cheap else [row for row in dict.fromkeys(rows) if row >= known]
            request = steps.send(rows)
    return new
