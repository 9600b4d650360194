"""A derivative-free trust-region method (Conn, Scheinberg and Vicente, 2009) that learns from every evaluation."""

import numpy as np

from madsopt.mads.merit import Merit
from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.problem.arrays import Array, Indices
from madsopt.searches.local.boundary import separating_wall
from madsopt.searches.local.lattice import rounded_step
from madsopt.searches.local.region import Region
from madsopt.searches.local.sample import Sample
from madsopt.searches.local.subproblem import Step, Subproblem

FIRST_RADIUS = 2.0
POISED = 0.005
SHRINK = 0.5
GROW = 2.5
FLOOR = 0.05
PENALTY = 2.0
SHORT = 0.3
GEO = 0.7
MILD = 0.8
FORGET = 0.7
LEAST = 0.3
RESTORING = 3.0
APPETITE = 100.0
POWER = 4.0
MEMORY = 1.5
WEARY = 0.3
NOISE = 5.0
LOUDER = 1.3
MISS = 0.3
WALLED = 0.4
FAIL_RATE = 0.2
RETREAT = 0.0
EDGE_SHRINK = 0.95
EDGE_MILD = 0.8
SQUEEZE = 0.85
RES = 1.0
FUTILE = 2
SOFT = 2.0
LATTICE = 1.2
LOG = 100.0
KINKY = 0.3
ASSIST_GEO = 0.5
ASSIST_RADII = (0.5, 1.0, 2.0, 4.0)
ASSIST_SPREAD = 0.7
ASSIST_APART = 0.2
ASSIST_KEEP = 0.7


class Descent:
    """Descends from the leader of a merit function, in some of the variables."""

    def __init__(self, state: State, merit: Merit, variables: Indices, name: str, radius: float | None = None) -> None:
        self.name = name
        self.merit = merit
        self.region = Region(state.space, variables, radius or FIRST_RADIUS, LOG)
        self.roughness = 0.0
        """From 0 where the objective has lately looked smooth to 1 where it has looked kinked."""
        self.promise = np.inf
        """The gain that the latest step was predicted to make."""
        self._state = state
        self._on_grid = bool(state.space.granular[variables].any())
        self._doubtful = False
        self._futile = 0.0
        self._busy = False
        self._longer = 0.0
        self._retrying = False
        self._failures = 0.0
        self._weights: Array | None = None
        self._centre: int | None = None

    @property
    def centre(self) -> int:
        assert self.merit.leader is not None
        return self.merit.leader

    @property
    def exhausted(self) -> bool:
        return self._futile >= FUTILE or self.region.reach.max() < 1e-11

    def appetite(self) -> float:
        self._follow()
        return WEARY + APPETITE * (1 - self.roughness) ** POWER * (not self.exhausted and not self._retrying)

    def step(self) -> Steps[None]:
        if self._busy:
            yield from self._assist()
        else:
            self._busy = True
            yield from self._step()
            self._busy = False

    def _assist(self) -> Steps[None]:
        """While a step is out, try longer and shorter ones, and points that will improve the next model."""
        state, region, row = self._state, self.region, self._follow()
        centre, n = state.history.u[row].copy(), len(region.variables)
        sample = Sample.around(state, region, centre)
        pending = self._local(np.array(sorted(state.history.running), dtype=np.intp), centre)
        spread, direction = sample.least_known(pending)
        if len(sample.z) <= n or (spread < POISED and state.rng.random() < ASSIST_GEO):
            yield from self._explore(centre, direction if spread < POISED else state.rng.standard_normal(n), None)
            return
        radius = float(state.rng.choice(ASSIST_RADII))
        problem = Subproblem(sample.model, state.outputs.equality, region.walls(centre, within=radius))
        target = problem.solve(radius).z
        size = max(float(np.linalg.norm(target)), 0.1)
        spreads = size * ASSIST_SPREAD * state.rng.choice([0.3, 1.0]) * state.rng.standard_normal((30, n)) / np.sqrt(n)
        points = state.space.allowed(region.points(target + np.concatenate([np.zeros((1, n)), spreads]), centre))
        z = region.local(points, centre)
        apart = np.linalg.norm(z[:, None] - np.concatenate([sample.z, pending]), axis=2).min(axis=1)
        choice = 0 if apart[0] > ASSIST_APART * size else int(np.argmax(apart))
        [new] = yield Request(points[[choice]], self.name)
        self._accept(new)
        if self.centre == new and choice == 0 and size > 1.2:
            self._longer = size * region.radius

    def _step(self) -> Steps[None]:
        state, region = self._state, self.region
        row = self._follow()
        if self.exhausted:  # Noise or a plateau may have stopped it, which a wider view sees past.
            region.radius, self._futile, self._retrying = FIRST_RADIUS * 10 ** state.rng.uniform(-SOFT, 0.5), 0, True
            region.relax()
        region.radius, self._longer = max(region.radius, self._longer * ASSIST_KEEP), 0.0
        if self._on_grid:
            grid = state.space.grid[region.variables]
            region.radius *= max(1.0, LATTICE * float(np.median((grid / region.reach)[grid > 0])))
        centre = state.history.u[row].copy()
        sample = Sample.around(state, region, centre)
        spread, direction = sample.least_known(
            self._local(np.array(sorted(state.history.running), dtype=np.intp), centre)
        )
        blind = spread < 1e-12 and len(sample.z) <= 2 * len(direction)
        doubtful, self._doubtful = self._doubtful, False
        if blind or (doubtful and spread < POISED):
            yield from self._explore(centre, direction, None if blind else sample)
        elif len(sample.z) > len(direction) or not state.history.running:
            yield from self._try(row, sample, poised=spread >= POISED)

    def _follow(self) -> int:
        """Move to the leader. If another search has found it far away, open up again."""
        row, history, region = self.merit.leader, self._state.history, self.region
        assert row is not None
        if self._centre is not None and self._centre != row:
            distance = float(np.linalg.norm(region.local(history.u[self._centre], history.u[row])))
            other_slice = not len(region.in_slice(history, np.array([self._centre]), history.u[row]))
            gain = float(self.merit.at(self._centre) - self.merit.at(row))
            if (distance > 2 or other_slice) and gain > self._state.negligible:
                region.radius = max(region.radius * max(1.0, distance / 4), 0.1 * other_slice)
                if np.abs(history.u[self._centre] - history.u[row]).max() > 0.1:
                    region.relax()
                    region.radius = min(
                        max(region.radius, 0.03), float(np.linalg.norm(history.u[self._centre] - history.u[row])) / 4
                    )
                    if history.origins[row] != "bundle search":
                        self.roughness = 0.0
                self._futile, self._retrying = 0, False
        self._centre = row
        return row

    def _try(self, row: int, sample: Sample, poised: bool) -> Steps[None]:
        state, region, merit = self._state, self.region, self.merit
        history = state.history
        centre = history.u[row].copy()
        walls = region.walls(centre)
        edges = walls[:0]
        if self._failures > WALLED:
            failed = self._local(history.working_set(sound=False)[::-1], centre)
            edges = np.concatenate(
                [separating_wall(sample.z, failed), *(separating_wall(sample.z[~no], sample.z[no]) for no in sample.refused.T)]
            )
            walls = np.concatenate([walls, edges])
        problem = Subproblem(sample.model, state.outputs.equality, walls)
        step = problem.solve()
        if len(step.multipliers):
            self._reweigh(problem, step)
        curvature = step.curvature
        if self._on_grid:
            step = rounded_step(state, region, row, sample.model, step, merit)
        predicted = self.promise = float(merit.of(problem.values) - merit.of(step.values))
        size = min(1.0, float(np.linalg.norm(step.z)))
        target = region.points(step.z, centre)
        if np.isfinite(curvature).all() and len(sample.z) > len(step.z) + 2:
            region.adapt(curvature, FLOOR)
        worthwhile = predicted > state.negligible or (predicted > 0 and history.h[row] > state.outputs.h_min)
        self._futile = 0 if worthwhile else self._futile + (1 if poised else 0.5)
        if not (predicted > 0 or self._on_grid) or not np.isfinite(predicted):
            self._doubtful = True
            region.radius *= SHORT
            return
        [new] = yield Request(target[None], self.name)
        before = float(merit.at(row))
        self._accept(new)
        blocked = self._blocked(new)
        self._failures += FAIL_RATE * (blocked - self._failures)
        if blocked and len(edges):
            normal = edges[np.argmax(edges[:, :-1] @ step.z - edges[:, -1]), :-1]
            if RETREAT:
                [new] = yield Request(region.points(step.z - RETREAT * size * normal, centre)[None], self.name)
                self._accept(new)
            region.radius *= EDGE_SHRINK if not self._blocked(new) else EDGE_MILD
            region.squeeze(normal, SQUEEZE)
            return
        if blocked:
            region.radius *= MILD * max(size, SHORT)
            return
        ratio = (before - float(merit.at(new))) / predicted if predicted > 0 else -1.0
        self._retrying &= not ratio * predicted > 10 * state.negligible
        model = sample.model
        miss = abs(history.f[new] - step.values[0]) > MISS * predicted
        vote = miss * (float(model.kinked[0]) + KINKY * (model.noise[0] > 0))
        self.roughness += (vote - self.roughness) / (MEMORY * (len(step.z) + 2))
        signal = problem.scale[0] * (1 + np.trace(np.abs(curvature)) / len(curvature) / 2)
        if ratio < 0.7 and signal < NOISE * max(model.noise[0], RES * history.resolution(before)):
            region.radius *= LOUDER
            self._doubtful = True
        elif ratio > 0.7:
            region.radius *= max(GROW * size, SHRINK if size > 0.1 else SHORT)
        elif ratio > 0.1:
            region.radius *= max(size, SHRINK)
        else:
            self._doubtful = True
            region.radius *= max(SHRINK * size, SHORT) if poised else MILD

    def _blocked(self, row: int) -> bool:
        history = self._state.history
        return bool(not history.sound[row] or ((history.y[row] > 0) & history.two_valued)[1:].any())

    def _accept(self, row: int) -> None:
        self.merit.consider(row)
        if self.merit.leader == row:
            self._centre = row

    def _local(self, rows: Indices, centre: Array) -> Array:
        history = self._state.history
        return self.region.local(history.u[self.region.in_slice(history, rows, centre)], centre)

    def _reweigh(self, problem: Subproblem, step: Step) -> None:
        state, scale = self._state, problem.scale
        excess = state.outputs.excess
        regained = float((excess(problem.values[1:]) - excess(step.values[1:])) @ (1 / scale[1:]))
        needed = (step.values[0] - problem.values[0]) / regained if regained > 0 else 0.0
        least = max((LEAST if step.multipliers.any() else RESTORING) * scale[0], PENALTY * needed)
        weights = np.clip(np.maximum(PENALTY * np.abs(step.multipliers), least / scale[1:]), 1e-100, 1e100)
        if self._weights is not None:
            weights = np.maximum(weights, weights ** (1 - FORGET) * self._weights**FORGET)
        self._weights = weights
        best = state.barrier.best
        self.merit.reweigh(weights, [best.row] if best and self.merit is state.merit else [])

    def _explore(self, centre: Array, direction: Array, sample: Sample | None) -> Steps[None]:
        """Evaluate a point in about the direction that is least known, away from failures."""
        state, region, n = self._state, self.region, len(direction)
        size = 1.0 if sample is None else GEO
        both = np.array([direction, -direction])
        z = np.concatenate([both, np.tile(both, (6, 1)) + state.rng.standard_normal((12, n)) / np.sqrt(n)])
        points = state.space.allowed(region.points(z * size / np.linalg.norm(z, axis=1, keepdims=True), centre))
        z = region.local(points, centre)
        useful = np.abs(z @ direction)
        if len(failed := self._local(state.history.working_set(sound=False)[-50:], centre)):
            useful *= np.minimum(1.0, np.linalg.norm(z[:, None] - failed, axis=2).min(axis=1) / size)
        good = np.flatnonzero(useful >= 0.9 * useful.max())
        if not len(good):
            return
        choice = good[0] if sample is None else good[np.argmin(self.merit.of(sample.model.values(z[good])))]
        [new] = yield Request(points[[choice]], self.name)
        self._accept(new)
        if not state.history.sound[new]:
            region.radius *= MILD
