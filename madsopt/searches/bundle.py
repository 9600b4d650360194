"""A bundle method for kinks, such as those of a worst case or a sum of absolute errors.

Difference quotients over tiny steps give the slope of one smooth piece. Several such cuts together model the kink, and
a proximal step goes along it (Kiwiel, 1990). Space is dilated across each kink, as in Shor's r-algorithm (1985).
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.problem.arrays import Array, Indices
from madsopt.searches.local.descent import Descent
from madsopt.searches.local.programme import least_distance
from madsopt.searches.local.region import Region

DIFFERENCE = 1e-5
"""The step of a difference quotient, as a share of the radius, if the outputs have digits enough."""
CLEAR = 100.0
"""A difference should be this many times the outputs' resolution."""
DILATION = 0.55
CUTS = 3
"""For each variable."""
APPETITE = 3000.0
DOUBT = 0.3
INHERIT = 1
WIDEN = 1.5
FUTILE = 3
AFTER_LEAP = 0.02
LOPSIDED = 0.2
VOTE = 0.3
PACE = 8
SLOW = 1e-3
BESIDE = 0.03


class _Cut(NamedTuple):
    u: Array
    y: Array
    slopes: Array
    """(outputs, variables)"""


class Bundle:
    name = "bundle search"

    def __init__(self, state: State, guide: Descent) -> None:
        """``guide`` is the quadratic search's region, from which this one takes its first size and shape."""
        self._state = state
        self._guide = guide
        self._region = Region(state.space, guide.region.variables, 1.0)
        self._cuts: list[_Cut] = []
        self._centre: Array | None = None
        self._bend = 0.0
        """How far cuts have been seen to overshoot, per squared distance."""
        self._noise = 0.0
        self._stride = 1.0
        self._futile = 0
        self._busy = False
        self._trail: deque[float] = deque(maxlen=PACE + len(guide.region.variables))
        self._ended_at = np.inf

    def appetite(self) -> float:
        state = self._state
        best = float(state.merit.at(state.leader))
        if self._busy or best >= self._ended_at - 10 * max(self._noise, state.negligible):
            return 0.0
        pace = (
            1.0
            if len(self._trail) != self._trail.maxlen
            else min(1.0, (self._trail[0] - best) / (SLOW * state.fall + 1e-300))
        )
        return APPETITE * max(0.0, self._guide.roughness - DOUBT) ** 2 * max(pace, 1e-3) * AFTER_LEAP ** state.leaps

    def step(self) -> Steps[None]:
        self._busy = True
        yield from self._step()
        self._busy = False

    def _step(self) -> Steps[None]:
        state, region, merit = self._state, self._region, self._state.merit
        row = merit.leader
        assert row is not None
        centre, before = state.history.u[row].copy(), float(merit.at(row))
        self._follow(centre)
        self._trail.append(before)
        if not self._cuts:
            yield from self._cut_beside(centre, BESIDE)
        else:
            yield from self._advance(row, centre, before)
        if not self._cuts or self._futile >= FUTILE or region.reach.max() < 1e-11:
            self._cuts, self._centre, self._futile, self._ended_at = [], None, 0, before

    def _follow(self, centre: Array) -> None:
        region = self._region
        if self._centre is not None:
            frozen = np.delete(centre - self._centre, region.variables)
            if frozen.any() or np.linalg.norm(region.local(self._centre, centre)) > 30:
                self._centre = None
        if self._centre is None:
            region.copy(self._guide.region, centre, INHERIT)
            region.radius *= WIDEN
            self._cuts, self._bend = [], 0.0
        self._centre = centre

    def _advance(self, row: int, centre: Array, before: float) -> Steps[None]:
        state, region, merit = self._state, self._region, self._state.merit
        z, predicted, weights = self._propose(centre, state.history.y[row])
        size = float(np.linalg.norm(z))
        self._futile = 0 if predicted > state.negligible else self._futile + 1
        if not predicted > 0:
            self._cuts = []
            yield from self._cut_beside(centre, BESIDE)
            region.radius *= 0.5
            return
        [new] = yield Request(region.points(z, centre)[None], self.name)
        ratio = (before - float(merit.at(new))) / predicted
        if ratio > 0.5:
            region.radius *= max(1.0, 2 * size) if size > 0.5 else max(0.5, 3 * size)
            return
        old = self._cuts
        if ratio < -30 or not (yield from self._cut(new, size)):
            region.radius *= 0.3 * size
            return
        cut, basis = self._cuts[-1], region.radius * region.shape
        slopes = np.array([c.slopes[0] for c in old]) @ basis
        slope, aggregate = cut.slopes[0] @ basis, weights @ slopes
        offsets = region.local(np.array([c.u for c in old]), cut.u)
        overshoot = np.array([c.y[0] for c in old]) - (slopes * offsets).sum(axis=1) - cut.y[0]
        backwards = cut.y[0] - slope @ z - state.history.f[row]
        bends = np.append(overshoot / ((offsets**2).sum(axis=1) + 1e-300), backwards / size**2)
        self._bend = max(self._bend / 2, bends.max() / region.radius**2)
        # Between two points of a smooth function, each one's cut misses the other by about as much.
        returning = np.array([c.y[0] for c in old]) - offsets @ slope - cut.y[0]
        lopsided = np.abs(overshoot + returning) > LOPSIDED * (np.abs(overshoot) + np.abs(returning))
        self._guide.roughness += VOTE * (float(lopsided[weights > 0].any()) - self._guide.roughness)
        if len(self._cuts) > CUTS * len(z) + 2:
            del self._cuts[int(np.argmax(weights == 0))]

        # A step along a curved kink ends beside it. Step back across, to the level that was predicted.
        across = slope - aggregate
        correction = (ratio - 1) * predicted * across / (across @ slope)
        others = (slopes - aggregate)[weights > 0]
        familiar = (others @ across / np.linalg.norm(others, axis=1)).max(initial=0) > 0.8 * np.linalg.norm(across)
        factor = 0.9 if ratio > 0 or backwards <= 0 else 0.3 * size
        if len(others) > 1 and familiar and np.linalg.norm(correction) < 3 * size:
            [new] = yield Request(region.points(z + correction, centre)[None], self.name)
            if merit.leader == new:
                factor = max(1.0, 2 * size) if before - merit.at(new) > 0.3 * predicted else 0.7
        region.radius *= 1.0 if ratio > 0 and factor == 0.9 else factor
        if np.isfinite(across).all() and across.any():
            region.squeeze(across, 1 - DILATION)

    def _propose(self, centre: Array, y: Array) -> tuple[Array, float, Array]:
        """The proximal step, the gain that the cuts predict for it, and the weight of each cut."""
        region, outputs = self._region, self._state.outputs
        slopes = np.array([cut.slopes for cut in self._cuts]) @ (region.radius * region.shape)
        offsets = region.local(np.array([cut.u for cut in self._cuts]), centre)
        squares = (offsets**2).sum(axis=1)
        values = np.array([cut.y for cut in self._cuts]) - (slopes @ offsets[:, :, None])[:, :, 0]
        gaps = np.maximum(np.abs(y[0] - values[:, 0]), self._bend / 2 * region.radius**2 * squares)
        unit = float(np.linalg.norm(slopes[:, 0], axis=1).min()) + 1e-150
        pieces, gaps = slopes[:, 0] / unit, (gaps - gaps.min()) / unit

        # The constraints are taken as smooth, with the slopes of the nearest cut.
        normals = slopes[np.argmin(squares), 1:]
        sizes = np.linalg.norm(normals, axis=1)[:, None] + 1e-150
        walls = np.column_stack([normals, -y[1:]]) / sizes
        walls = np.concatenate(
            [
                walls - np.append(np.zeros(len(centre[region.variables])), 1e-3) * ~outputs.equality[:, None],
                -walls[outputs.equality],
                region.walls(centre),
            ]
        )
        walls = walls[walls[:, -1] < 2]

        # The level t of the highest piece is one more variable, with almost no curvature: (t + K²)² / 2K².
        k = 30.0
        matrix = np.block([[pieces, np.full((len(pieces), 1), -k)], [walls[:, :-1], np.zeros((len(walls), 1))]])
        softness = np.append(np.full(len(pieces), 1e-14), np.full(len(walls), 1e-8))
        for attempt in range(8):
            w, weights = least_distance(
                matrix, np.append(gaps / self._stride - k * k, walls[:, -1] / self._stride), softness
            )
            z = self._stride * w[:-1]
            size = float(np.linalg.norm(z))
            if size > 1.2:
                self._stride /= size
            elif size < 0.5 and attempt < 2:
                self._stride = min(3 * self._stride, 1e6)
            else:
                break
        z /= max(1.0, size / 1.2)
        after = np.append(y[0] + unit * (pieces @ z - gaps).max(), y[1:] + normals @ z)
        weights = weights[: len(pieces)]
        return z, float(self._state.merit.of(y) - self._state.merit.of(after)), weights / weights.sum()

    def _cut_beside(self, centre: Array, size: float) -> Steps[None]:
        """The centre may well lie on a kink, where differences would mix the pieces."""
        z = self._state.rng.standard_normal(len(self._region.variables))
        [row] = yield Request(self._region.points(size * z / np.linalg.norm(z), centre)[None], self.name)
        yield from self._cut(row, 1.0)

    def _cut(self, row: int, size: float) -> Steps[bool]:
        """Add the cut at an evaluated point, unless noise, too few digits or a failure prevents it."""
        state, region, history = self._state, self._region, self._state.history
        if not history.sound[row]:
            return False
        u, y = history.u[row].copy(), history.y[row].copy()
        slope = self._typical_slope(u, y[0])
        step = max(DIFFERENCE * size, CLEAR * max(self._noise, history.resolution(y[0])) / slope)
        step = max(step, 1e-12 * (1 + np.abs(u).max()) / region.radius / np.linalg.norm(region.shape, axis=0).min())
        if step > 0.1 * size:
            self._futile += 1
            return False
        points = region.points(step * np.eye(len(region.variables)), u)
        extent = np.abs(points - u).max(axis=0)
        points += 1.5 * extent * ((u - extent < state.space.lower) * 1.0 - (u + extent > state.space.upper))
        rows: list[int] = []
        if not self._cuts:  # One point shows whether there is noise.
            rows = yield Request(points[:1], self.name)
            change = abs(float(history.f[rows[0]]) - y[0])
            if history.sound[rows[0]] and change > 100 * slope * np.linalg.norm(region.local(points[0], u)):
                self._noise = change
                return False
        rows += yield Request(points[len(rows) :], self.name)
        history.set_aside([row for row in rows if row != state.merit.leader])
        if not history.sound[rows].all():
            return False
        moves = region.local(history.u[rows], u)
        slopes = np.linalg.lstsq(moves, history.y[rows] - y)[0].T @ np.linalg.inv(region.radius * region.shape)
        self._cuts = [*self._cuts, _Cut(u, y, slopes)]
        return True

    def _typical_slope(self, u: Array, f: float) -> float:
        """How much the objective changes over the radius."""
        region, history = self._region, self._state.history
        if self._cuts:
            return float(np.linalg.norm(self._cuts[-1].slopes[0] @ region.shape)) * region.radius + 1e-150
        rows: Indices = history.working_set()
        distance = np.linalg.norm(region.local(history.u[rows], u), axis=1)
        near = np.argsort(np.where(distance > 0.1, distance, np.inf))[: len(region.variables) + 2]
        return float((np.abs(history.f[rows[near]] - f) / np.maximum(distance[near], 0.1)).max()) + 1e-150
