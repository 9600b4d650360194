"""A response-surface search (Box and Wilson, 1951), in a region just wide enough for the shape to show through."""

import numpy as np

from madsopt.mads.neighbours import categorical_steps
from madsopt.mads.state import State
from madsopt.problem.arrays import Array, Indices
from madsopt.searches.local.boundary import separating_wall
from madsopt.searches.local.region import Region
from madsopt.searches.local.subproblem import Step
from madsopt.studies.noise.draws import Draws
from madsopt.studies.noise.smoother import Smoother
from madsopt.studies.steps import Recombined, best_step

POINTS = 200
"""The most that a model takes. Once the region holds as many, new points are drawn several times each."""
REACH = 3.0
"""In radii, how far from the centre points are taken for the model."""
RISE = (3.0, 8.0, 100.0)
"""The least, first and greatest rise from the centre to the edge, in standard deviations of the noise."""
PACE = 0.25
"""Each axis changes by the rise that it lacks to this power."""
WIDEST = 4.0
"""In units, of which a bounded variable's range has ten."""
DAMPING = 0.5
SURE = 2.0
"""In standard errors, how far within its constraints a point to be measured is put."""
BATCH = 5
STRIDE = 1.2


class Surface:
    """It works on the ordered variables. Other categories are tried at the centre, and must win as challengers."""

    def __init__(self, state: State, draws: Draws, row: int, noise: float) -> None:
        self._state = state
        self._draws = draws
        self._variables = np.flatnonzero(~state.space.categorical)
        self._rise = RISE[1]
        self._growth = 0.0
        self.noise = noise
        """The standard deviation of one draw of the objective."""
        self.move_to(row)

    def move_to(self, row: int) -> None:
        """Begin at a point, with a radius that takes in those whose objective is much the same."""
        draws, space = self._draws, self._state.space
        self.centre: Array = draws.x[row]
        self._before = self.centre
        self.estimate = float(draws.mean[row, 0])
        """Of the best feasible objective in the region."""
        self.promise = np.inf
        """The gain that the latest step was predicted to make."""
        rows = draws.usable()
        distances = np.linalg.norm(space.offsets(draws.u[rows], draws.u[row])[:, self._variables], axis=1)
        alike = np.abs(draws.mean[rows, 0] - self.estimate) <= self._rise * self.noise
        radius = max(np.quantile(distances[alike | (rows == row)], 0.8), np.sort(distances)[: space.n + 2][-1] / 2)
        self._region = Region(space, self._variables, 1.0)
        self._resize(np.eye(len(self._variables)) * min(max(radius, 1e-6), WIDEST / 2))

    def outside(self, rows: Indices) -> Indices:
        """The rows of which the model knows too little to speak for them."""
        inside, z = self._local(rows)
        return np.setdiff1d(rows, inside[np.linalg.norm(z, axis=1) < 2])

    def batch(self) -> list[Array]:
        """The centre, points in orthogonal directions around it, and now and then another category."""
        space, rng, n = self._state.space, self._state.rng, len(self._variables)
        u = space.scaled(self.centre)
        count = max(n + 1, BATCH) * bool(n)
        bases = [np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(count and 1 + count // (2 * n))]
        z = np.concatenate([np.empty((0, n)), *(side * basis for basis in bases for side in (1, -1))])[:count]
        steps = self._region.points(z * rng.choice([1.0, 1.0, 0.6], (count, 1)), u) - u
        steps += space.grid * ~space.categorical * rng.uniform(-0.5, 0.5, steps.shape)
        others = rng.permutation(categorical_steps(space, u, rng))[: 1 + space.n // 4 if n else BATCH]
        rows, z = self._local(self._draws.usable())
        repeats = 1 + int(self._draws.count[rows[np.linalg.norm(z, axis=1) < REACH]].sum()) // POINTS * bool(n)
        return [self.centre, *(space.moved(self.centre, step) for step in (*steps, *others))] * min(repeats, 20)

    def learn(self) -> None:
        """Move the centre to the model's optimum, and fit the region to the model's curvature."""
        draws, row = self._draws, self._draws.row(self.centre)
        if draws.failures[row] > draws.count[row]:
            self.centre = self._before
            self._resize(0.7 * np.eye(len(self._variables)))
        elif draws.count[row]:
            self._before = self.centre
        if (model := self._model()) is None:
            self.estimate, self.promise = float(draws.mean[draws.row(self._before), 0]), 0.0
            return
        self.noise, self._growth = float(model.noise[0]), model.likeliest_growth()
        point, step = self._step(model, np.zeros(len(model.noise)))
        here, there = model.values(np.array([0 * step.z, step.z]))
        feasible = (self._state.outputs.excess(there[1:]) <= 2 * (model.errors(step.z) + model.noise)[1:]).all()
        self.estimate = float(there[0]) if feasible else np.inf
        self.promise = abs(float(here[0] - there[0]))
        self._adapt(model, step)
        self.centre = point

    def recommended(self, repeats: int) -> Array:
        """The model's optimum, so far within the constraints that the mean of these many draws should be too."""
        if (model := self._model()) is None:
            return self._before
        margin = SURE * np.hypot(model.errors(np.zeros(len(self._variables))), model.noise / np.sqrt(repeats))
        return self._step(model, margin * np.append(False, ~self._state.outputs.equality))[0]

    def _step(self, model: Smoother, margin: Array) -> tuple[Array, Step]:
        state, region, n = self._state, self._region, len(self._variables)
        u = state.space.scaled(self.centre)
        walls = separating_wall(self._local(self._draws.usable()[::-1])[1], self._local(self._draws.failed()[::-1])[1])
        model.damping = DAMPING * float(model.errors(np.ones(n) / np.sqrt(n))[0])
        shifted = Recombined(model, np.eye(len(margin)), margin)
        point, step = best_step(state.space, region, u, shifted, state.outputs.equality, walls, state.rng)
        model.damping = 0.0
        return state.space.moved(self.centre, point - u), step

    def _adapt(self, model: Smoother, step: Step) -> None:
        """Along each axis of its Hessian, the Lagrangian should rise by a set multiple of its noise."""
        weights = np.append(1.0, step.multipliers)
        axes = np.linalg.eigh(np.nan_to_num(np.tensordot(weights, model.expanded(0 * step.z)[2], 1)))[1].T
        values = model.values(np.concatenate([axes, -axes, 0 * axes[:1]])) @ weights
        rises = np.abs(values[:-1].reshape(2, -1).mean(axis=0) - values[-1])
        self._rise = float(np.clip(self._rise * (1.2 if model.quadratic[0] else 1 / 1.2), RISE[0], RISE[2]))
        wanted = self._rise * np.linalg.norm(weights * model.noise)
        factors = np.clip(np.nan_to_num(((wanted + 1e-300) / (rises + 1e-300)) ** PACE, nan=1.0), 0.6, 1.4)
        if step.z @ step.z > 0.8:  # It is still on its way.
            factors *= max(1.0, STRIDE / np.exp(np.log(factors).mean()))
        rows, failed = (
            np.linalg.norm(self._local(r)[1], axis=1) < 1.2 for r in (self._draws.usable(), self._draws.failed())
        )
        if failed.sum() > rows.sum():
            factors = np.minimum(factors, 0.9)
        self._resize(axes.T * factors @ axes)

    def _resize(self, change: Array) -> None:
        """Apply a linear map to the region, which stays within limits and reaches the next node of each grid."""
        space, region = self._state.space, self._region
        if not len(self._variables):
            return
        travelled = float(np.abs(space.scaled(self.centre) - space.origin).max())
        axes, lengths, turn = np.linalg.svd(region.radius * region.shape @ change)
        basis = axes * np.clip(lengths, 1e-9, max(WIDEST, travelled / 3)) @ turn
        basis *= np.maximum(1.0, space.grid[self._variables] / np.linalg.norm(basis, axis=1))[:, None]
        region.radius = float(np.exp(np.linalg.slogdet(basis)[1] / len(basis)))
        region.reshape(basis)

    def _local(self, rows: Indices) -> tuple[Indices, Array]:
        """The rows that have the centre's categories, and where they lie."""
        space, u = self._state.space, self._draws.u
        centre = space.scaled(self.centre)
        rows = rows[(u[rows] == centre)[:, space.categorical].all(axis=1)]
        return rows, self._region.local(u[rows], centre)

    def _model(self) -> Smoother | None:
        draws, n = self._draws, len(self._variables)
        rows, z = self._local(draws.usable()[::-1])
        if not n or len(rows) < 2:
            return None
        # All within reach are as good, so of too many the newest are taken.
        length = np.maximum(np.linalg.norm(z, axis=1), REACH)
        count = np.clip((length <= 1.5 * REACH).sum(), 2 * n + 4, max(POINTS, 4 * n))
        taken = np.argsort(length, kind="stable")[:count]
        rows = rows[taken]
        return Smoother(z[taken], draws.mean[rows], draws.count[rows], draws.squares[rows], self._growth)
