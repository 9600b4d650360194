"""Runs of MADS inside a search, on values that the search makes from the real ones; and weighted sums by such runs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madsopt.arrays import Array
from madsopt.mads.coroutines import Steps
from madsopt.mads.engine import Mads
from madsopt.mads.state import State
from madsopt.problem import Problem
from madsopt.problem.outputs import Output, Role
from madsopt.problem.proposer import Evaluation, Trial
from madsopt.problem.variables import Variables
from madsopt.searches.search import Landscape, Search
from madsopt.searches.trust_region import AffineGoal, Goal
from madsopt.settings.sections.mads import MadsSettings
from madsopt.settings.settings import Settings

NewMads = Callable[[Settings], Mads]

SCALARISATION_WEIGHT = 1.0
"""The allocation weight of the run for the middle of a front, and of those for its ends together. They are slow, but
they alone find better basins and a first feasible point."""
OTHER_OBJECTIVES = 0.02
"""Their weight in a sum that seeks one objective's best value, so that the point is not merely weakly efficient."""
MAX_DRIFT = 10.0
"""A run starts again when the objectives' extents have changed by this factor against one another."""


class NestedRun:
    """Minimises a goal from the best point that it is told. It has the user's searches, but none of the stop rules."""

    def __init__(
        self, new_mads: NewMads, state: State, goal: Goal, box: Variables | None = None, frame: Array | float = 1.0
    ) -> None:
        """``frame`` is its first frame, in the units of the outer run."""
        outer, space, self._goal = state.settings, state.space, goal
        roles = np.where(goal.hard, "EB", np.where(goal.equality, "EQPB", "PB"))
        outputs = replace(state.outputs, items=tuple(Output(Role[role]) for role in ("OBJ", *roles)), vectors=())
        settings = Settings(
            Problem(box or space.variables, outputs, np.empty((0, len(space.variables))), space.known),
            limits=outer.limits,
            general=replace(outer.general, seed=int(state.rng.integers(2**31))),
            mads=MadsSettings(initial_frame_size=space.with_fixed(space.scale * frame)),
            searches=replace(outer.searches, lh_search=None),
            algorithm=outer.algorithm,
            surrogate=outer.surrogate,
        )
        self._mads = new_mads(settings)
        self.state, self._outer = self._mads.state, state
        self._told = 0
        """How many of the outer run's finished rows its steps have passed on."""
        self._asked: set[int] = set()

    def step(self, origin: str, outputs: Callable[[int], Array | None]) -> Steps[None]:
        """Tell it the ``outputs`` of the outer run's new rows, and evaluate its next point with the true simulator."""
        outer, archive = self._outer, self._outer.archive
        for row in archive.finished[self._told :]:
            if row not in self._asked:
                self.tell(archive.x[row], outputs(row))
        self._told = len(archive.finished)
        if (x := self.ask()) is not None:
            [row] = yield outer.request(outer.space.scaled(x), origin)
            self.tell(x, outputs(row))  # The mesh has moved the point only slightly.
            self._asked.add(row)

    def ask(self) -> Array | None:
        """A point x, or None if it has none now."""
        trial = self._mads.ask()
        return trial.x if isinstance(trial, Trial) else None

    def tell(self, x: Array, y: Array | None) -> None:
        """The outputs in standard form, or None for a failure."""
        self._mads.tell(Evaluation(Trial(x, "nested"), None if y is None else self._goal.values(y)))


def weighted_sum(state: State, objective: int | None) -> Goal:
    """Of the objectives over their extents: all alike, or nearly one alone."""
    m, span, width = state.pareto.m, state.pareto.span, state.archive.y.shape[1]
    weights = np.ones(m) if objective is None else np.eye(m)[objective] + OTHER_OBJECTIVES
    matrix = np.vstack([np.append(weights / span, np.zeros(width - m)), np.eye(width)[m:]])
    return AffineGoal(state, matrix, np.zeros(len(matrix)))


class WeightedSumSearch(Search):
    """For several objectives: the whole method for one, on a weighted sum. It hears of every evaluation."""

    def __init__(self, state: State, new_mads: NewMads, objective: int | None) -> None:
        super().__init__(state)
        self.name = "middle of the front" if objective is None else "end of the front"
        self._new_mads, self._objective = new_mads, objective
        self._run: NestedRun | None = None
        self._span = state.pareto.span

    def allocation_weight(self, landscape: Landscape) -> float:
        pareto = self._state.pareto
        return SCALARISATION_WEIGHT * (1.0 if self._objective is None else bool(len(pareto.front)) / pareto.m)

    def step(self) -> Steps[None]:
        state, archive, pareto = self._state, self._state.archive, self._state.pareto
        drift = pareto.span / self._span
        if self._run is None or (drift.max() > MAX_DRIFT * drift.min() and len(pareto.front)):
            self._run = NestedRun(self._new_mads, state, weighted_sum(state, self._objective))
            self._span = pareto.span
        yield from self._run.step(self.name, lambda row: archive.y[row] if archive.usable[row] else None)
