"""Trust-region steps from points of the front: into its gaps, past its ends, and forwards."""

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.problem.arrays import Array, Indices
from madsopt.searches.local.boundary import separating_wall
from madsopt.searches.local.region import Region
from madsopt.searches.local.sample import Sample
from madsopt.studies.front.archive import Archive
from madsopt.studies.steps import Recombined, best_step

APPETITE = 3.0
EAGERNESS = 20.0
FIRST_RADIUS = 1.0
LARGEST_RADIUS = 20.0
AIMS = 3
"""Subproblems solved for each evaluation."""
TIE = 1e-3
"""The weight of the other objectives beside the one that a step minimises."""
CORRECTIONS = 2
"""Further steps from a point that would be on the front if it were feasible. Equalities get twice as many."""
POISED = 0.01
MOST_POINTS = 70


class FrontDescent:
    """Each step minimises one modelled objective while the others stay within limits (Haimes et al., 1971)."""

    name = "front descent"

    def __init__(self, state: State, archive: Archive) -> None:
        self._state = state
        self._archive = archive
        self._variables = np.flatnonzero(~state.space.categorical)
        self._radii: dict[int, float] = {}
        self._doubted: set[int] = set()
        self._trust = 0.5
        """The share of the latest steps that kept their promise."""

    def appetite(self) -> float:
        return (APPETITE + EAGERNESS * self._trust**2) * bool(len(self._archive.front) and len(self._variables))

    def step(self) -> Steps[None]:
        state, archive, history = self._state, self._archive, self._state.history
        parent, neighbours = archive.parent()
        radius = self._radii.get(parent, FIRST_RADIUS)
        region = self._region(radius)
        centre = history.u[parent].copy()
        sample = self._sample(region, centre)
        spread, direction = sample.least_known(self._local(region, np.array(sorted(history.running), np.intp), centre))
        if spread < 1e-12 or (parent in self._doubted and spread < POISED):
            self._doubted.discard(parent)
            points = state.space.allowed(region.points(np.array([direction, -direction]), centre))
            [row] = yield Request(points[[np.argmax(np.abs(region.local(points, centre) @ direction))]], self.name)
            self._radii.setdefault(row, radius)
            self._radii[parent] = radius * (1.0 if history.sound[row] else 0.7)
            return

        limits = self._aims(parent, neighbours)
        point, predicted, promise, aim = self._best(region, centre, sample, limits)
        size = min(1.0, float(np.linalg.norm(region.local(point, centre))))
        if not promise > 0 or not state.is_new(point, parent):
            self._doubted.add(parent)
            self._radii[parent] = min(radius * state.rng.choice([0.5, 2.0]), LARGEST_RADIUS)
            return
        for _ in range(1 + CORRECTIONS * (1 + state.outputs.equality.any())):
            archive.expected[ticket := object()] = predicted[: archive.m]
            [row] = yield Request(point[None], self.name, centre=parent)
            del archive.expected[ticket]
            if not self._nearly(row, promise):
                break
            near, centre = self._region(radius * max(size, 0.1) / 2), history.u[row].copy()
            point, predicted, hope, _ = self._best(near, centre, self._sample(near, centre), [aim])
            if not hope > 0:
                break

        ratio = state.merit.gains.get(row, 0.0) / promise
        self._trust += ((ratio > 0.5) - self._trust) / 10
        if ratio > 0.5:
            radius = min(radius * max(1.0, 2 * size), LARGEST_RADIUS)
            archive.luck[parent] = archive.luck.get(row, 1.0)
        elif ratio < 0.1:
            radius *= max(size, 0.5) * (0.5 if spread >= POISED else 0.8)
            self._doubted.add(parent)
        self._radii[parent] = self._radii[row] = max(radius, 1e-6)

    def _nearly(self, row: int, promise: float) -> bool:
        """Whether only its constraints keep a point from gaining much of what was promised."""
        history, archive = self._state.history, self._archive
        violated = history.sound[row] and history.h[row] > self._state.outputs.h_min
        return bool(violated and archive.gains(archive.f[[row]])[0] > 0.3 * promise)

    def _aims(self, parent: int, neighbours: Indices) -> list[tuple[int, Array]]:
        """Pairs of the objective to minimise and the limits of the others."""
        archive, rng = self._archive, self._state.rng
        own = archive.f[parent]
        middles = (archive.f[np.append(neighbours, parent)] + own) / 2
        gaps = middles[np.argsort(-archive.prospects(middles - 1e-3 * archive.span))]
        first, *others = rng.permutation(archive.m).tolist()
        outwards = np.where(rng.random(archive.m) < 0.5, own, np.inf)
        leading = int(np.argmin((archive.f[archive.core] < own).sum(axis=0) + rng.random(archive.m)))
        outwards[rng.choice(np.delete(np.arange(archive.m), leading))] = np.inf
        return [(first, gaps[0]), (others[0], gaps[rng.integers(min(2, len(gaps)))]), (leading, outwards)]

    def _best(
        self, region: Region, centre: Array, sample: Sample, aims: list[tuple[int, Array]]
    ) -> tuple[Array, Array, float, tuple[int, Array]]:
        """The most promising step among those of the aims: its point, prediction, promise and aim."""
        state, archive = self._state, self._archive
        failed = self._local(region, state.history.working_set(sound=False)[::-1], centre)
        edges = [separating_wall(sample.z[~refused], sample.z[refused]) for refused in sample.refused.T]
        walls = np.concatenate([separating_wall(sample.z, failed), *edges])
        points = np.array([self._solve(region, centre, sample, walls, *aim) for aim in aims])
        predicted = sample.model.values(region.local(points, centre))
        slack = 0.02 * np.abs(sample.y[: len(self._variables) + 2, archive.m :] - predicted[:, None, archive.m :]).mean(
            1
        )
        feasible = (state.outputs.excess(predicted[:, archive.m :]) <= slack).all(axis=1)
        promises = np.where(feasible, archive.prospects(predicted), 0.0)
        best = int(np.argmax(promises))
        return points[best], predicted[best], float(promises[best]), aims[best]

    def _solve(self, region: Region, centre: Array, sample: Sample, walls: Array, goal: int, limits: Array) -> Array:
        state, m = self._state, self._archive.m
        width = sample.y.shape[1]
        limited = np.flatnonzero(np.isfinite(limits) & (np.arange(m) != goal))
        matrix = np.eye(width)[[goal, *limited, *range(m, width)]]
        matrix[0, :m] = (matrix[0, :m] + TIE) / self._archive.span
        offset = np.concatenate([[0.0], -limits[limited], np.zeros(width - m)])
        equality = np.append(np.zeros(len(limited), dtype=bool), state.outputs.equality)
        model = Recombined(sample.model, matrix, offset)
        return best_step(state.space, region, centre, model, equality, walls, state.rng)[0]

    def _region(self, radius: float) -> Region:
        """A ball, stretched to reach the next node of each granular variable."""
        space = self._state.space
        reach = np.maximum(radius, 1.2 * space.grid[self._variables])
        region = Region(space, self._variables, float(np.exp(np.log(reach).mean())))
        if space.granular[self._variables].any():
            region.reshape(np.diag(reach))
        return region

    def _local(self, region: Region, rows: Indices, centre: Array) -> Array:
        history = self._state.history
        return region.local(history.u[region.in_slice(history, rows, centre)], centre)

    def _sample(self, region: Region, centre: Array) -> Sample:
        history, n = self._state.history, len(self._variables)
        rows = np.union1d(history.working_set(), self._archive.front)
        rows = region.in_slice(history, rows[history.sound[rows]], centre)
        z = region.local(history.u[rows], centre)
        count = min((n + 1) * (n + 2) + 4, max(MOST_POINTS, 2 * n + 20))
        nearest = np.argsort((z**2).sum(axis=1), kind="stable")[:count]
        return self._archive.sample(rows[nearest], z[nearest])
