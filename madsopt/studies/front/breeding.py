"""Crossings and mutations of points of the front, of which a model picks one.

This is the search for integers, categories, rough objectives and parts of the front that lie apart.
"""

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.problem.arrays import Array, Indices
from madsopt.searches.overview import Overview
from madsopt.studies.front.archive import Archive

SCALES = (5.0, 5.0, 2.0, 1.0, 0.3)
"""In units, of which a bounded variable's range has ten."""
OPTIMISM = (0.0, 1.0, 3.0)
BOLD = (0.0, 0.0, 0.3)
MUTATING = 2.0
CROSSING = 0.5
CANDIDATES = 60
POINTS = 70
TRIES = 10


class Breeding:
    name = "front breeding"

    def __init__(self, state: State, archive: Archive, crossing: bool) -> None:
        self._state = state
        self._archive = archive
        self._crossing = crossing

    def appetite(self) -> float:
        return (CROSSING if self._crossing else MUTATING) * (len(self._archive.front) > self._crossing)

    def step(self) -> Steps[None]:
        state, archive = self._state, self._archive
        parent, neighbours = archive.parent()
        centre = state.history.u[parent]
        points = state.space.allowed(self._crossed(centre, neighbours) if self._crossing else self._mutated(centre))
        scale = float(np.median(np.abs(state.space.offsets(points, centre)).max(axis=1))) or 1.0
        view = Overview(state, parent, scale)
        nearest = np.argsort((view.z**2).sum(axis=1), kind="stable")[: max(POINTS, view.z.shape[1] + 20)]
        predicted = archive.sample(view.rows[nearest], view.z[nearest]).model.values(view.embedded(points))

        to_sound, to_others = view.distances(points)
        if not self._crossing:
            doubt = np.minimum(to_sound, to_others) / (to_sound.max() + 1e-300)
            hope = state.rng.choice(OPTIMISM) * predicted[:, : archive.m].std(axis=0)
            predicted[:, : archive.m] -= np.outer(doubt, hope + state.rng.choice(BOLD) * archive.span)
        excess = state.outputs.excess(predicted[:, archive.m :]) / (np.ptp(predicted[:, archive.m :], axis=0) + 1e-300)
        crowded = (np.minimum(to_sound, to_others) < 0.05) & (not self._crossing)
        gains = archive.prospects(predicted) * np.where(to_others < to_sound, 0.1, 1.0)
        order = np.lexsort((archive.shortfall(predicted[:, : archive.m]), -gains, excess.sum(axis=1), crowded))
        for choice in order[:TRIES]:
            if state.is_new(points[choice], parent):
                archive.expected[ticket := object()] = np.nan_to_num(predicted[choice, : archive.m])
                yield Request(points[[choice]], self.name, centre=parent)
                del archive.expected[ticket]
                return

    def _crossed(self, centre: Array, neighbours: Indices) -> Array:
        """Towards or away from a neighbour, or with some of the variables of any point of the front."""
        space, rng, u = self._state.space, self._state.rng, self._state.history.u
        half = CANDIDATES // 2
        shares = rng.uniform(-0.7, 0.7, (half, 1))
        along = centre + shares * space.offsets(u[rng.choice(neighbours, half)], centre) * ~space.categorical
        swapped = rng.random((half, space.n)) < rng.random((half, 1))
        return np.concatenate([along, np.where(swapped, u[rng.choice(self._archive.front, half)], centre)])

    def _mutated(self, centre: Array) -> Array:
        """A few variables move, each by at least one step of its grid."""
        space, rng = self._state.space, self._state.rng
        moving = rng.random((CANDIDATES, space.n)) < rng.choice([0.0, 1.0]) / space.n
        moving[np.arange(CANDIDATES), rng.integers(space.n, size=CANDIDATES if moving.any() else 1)] = True
        steps = rng.choice(SCALES) * rng.standard_normal(moving.shape)
        moved = centre + np.sign(steps) * np.maximum(np.abs(steps), space.grid)
        return np.where(moving, np.where(space.categorical, space.uniform(centre, CANDIDATES, rng), moved), centre)
