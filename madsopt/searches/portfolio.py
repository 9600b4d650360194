"""The rule that shares evaluations among the searches.

Each member claims a share by its appetite and by its recent gain per evaluation. The one that is owed most goes next.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Steps
from madsopt.mads.stops import has_budget
from madsopt.problem.arrays import Array
from madsopt.searches.overview import Overview
from madsopt.searches.search import Member, Search
from madsopt.searches.simple import Opening

# Counts of evaluations are in rounds of n + 1, the price of a gradient.
PATIENCE = 15
"""Rounds without a dominating point after which the poll runs."""
SHORT_PATIENCE = 3
"""The same when a stop rule or another search waits on the iterations."""
WINDOW = 8
"""Rounds over which gains are counted."""
STAKES = 3.0
LEAP = 3.0
FADE = 0.5
OPTIMISM = 1.0
PACE = 3
LEAST = 0.7
REWARD = 10.0
"""The appetite that is shared out by recent gain."""
CLIP = 3.0
"""Gains shrink as a run converges, so an older one counts for at most this many times the latest few."""


class _Turn(NamedTuple):
    member: int
    cost: int
    gain: float


class Portfolio:
    """``regular`` searches run once in each iteration; ``members`` compete."""

    def __init__(self, state: State, regular: list[Search], members: list[Member]) -> None:
        self._state = state
        self._regular = regular
        self._members = members
        self._opening = Opening(state)
        self._round = min(state.space.n, 30) + 1
        self._credit = np.where(np.arange(len(members)) > 0, -self._round / 2, 0.0)
        self._recent: deque[_Turn] = deque()
        self._explorers = np.array([member.name in ("global search", "restart search") for member in members])
        self._local_gains: deque[float] = deque(maxlen=int(PACE * self._round))
        self._leaps = self._explored = self._fresh = 0.0
        options, settings = state.settings.mads, state.settings
        hurried = (
            not has_budget(state)
            or settings.surrogate.sgtelib_model_search
            or any(rule is not None for rule in (options.min_frame_size, options.min_mesh_size))
        )
        self._patience = (SHORT_PATIENCE if hurried else PATIENCE) * (state.space.n + 1)

    def search(self) -> Steps[None]:
        state = self._state
        for search in self._regular:
            if state.merit.leader is not None and not state.dominated:
                yield from search.step()
        patience = self._patience
        while state.merit.leader is not None and not state.dominated and patience > 0 and self._shares().any():
            patience -= yield from self._turn()

    def spare(self) -> Steps[None]:
        if self._state.merit.leader is not None and self._shares().any():
            yield from self._turn()
        else:
            yield from self._opening.step()

    def rank(self, points: Array) -> Steps[Array | None]:
        yield from ()
        state = self._state
        centre = state.centres[0]
        if not state.history.sound[centre]:
            return None
        return Overview(state, centre, float(np.abs(points - state.history.u[centre]).max()) or 1.0).merit(points)

    def _turn(self) -> Steps[int]:
        """One step of the member that is owed most. Returns its cost."""
        state, shares = self._state, self._shares()
        chosen = int(np.argmax(np.where(shares > 0, self._credit, -np.inf)))
        debit = shares - (np.arange(len(shares)) == chosen)
        self._credit += debit  # Before the result, so that the next free worker's choice allows for this one.
        rows = yield from _new_rows(state, self._members[chosen].step())
        self._credit += debit * max(0, len(rows) - 1)
        gain = sum(state.merit.gains.get(row, 0.0) for row in rows)
        if self._explorers[chosen]:
            self._explored += max(1, len(rows))
            if gain > max(LEAP * self._local_pace(), 100 * state.negligible):
                state.leaps += 1
                self._leaps = self._leaps * FADE + gain
                self._explored = self._explored * FADE + self._round
                self._local_gains.append(gain * OPTIMISM)
        else:
            self._local_gains.extend([gain] + [0.0] * (len(rows) - 1))
        self._recent.append(_Turn(chosen, max(1, len(rows)), gain if gain > state.negligible else 0.0))
        while sum(turn.cost for turn in self._recent) - self._recent[0].cost > WINDOW * self._round:
            self._recent.popleft()
        return max(1, len(rows))

    def _local_pace(self) -> float:
        return sum(self._local_gains)

    def _shares(self) -> Array:
        weights = np.array([member.appetite() for member in self._members])
        if gains := [turn.gain for turn in self._recent if turn.gain]:
            member, cost, gain = np.array(self._recent).T
            gain = np.minimum(gain, CLIP * max(gains[-max(3, self._round // 2) :]))
            gained, spent = (np.bincount(member.astype(np.intp), x, len(weights)) for x in (gain, cost))
            rates = gained / (spent + self._round)
            weights += REWARD * np.nan_to_num(rates / rates.sum()) * np.minimum(weights, 1.0) ** 2
        if self._leaps:
            pace = self._local_pace() + self._fresh
            damping = pace / (pace + STAKES * self._leaps / self._explored * self._round)
            weights = np.where(self._explorers, weights, np.maximum(weights * damping, np.minimum(weights, LEAST)))
        shares: Array = weights / (weights.sum() + 1e-300)
        return shares


def _new_rows(state: State, steps: Steps[None]) -> Steps[list[int]]:
    """Run the steps, and return the rows that they added to the history."""
    new: list[int] = []
    request = next(steps, None)
    while request:
        known = len(state.history)
        rows = yield request
        new += [row for row in rows if row >= known and not request.cheap]
        try:
            request = steps.send(rows)
        except StopIteration:
            break
    return new
