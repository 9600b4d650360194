"""The one trust-region method. It is given a *model*, which proposes steps, and a *goal*, which judges them.

It is in the style of Conn, Scheinberg and Vicente (2009), without their criticality step or certified models: the
guarantee of convergence is the poll's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import numpy as np

from madsopt.arrays import Array, Indices, Mask
from madsopt.mads.coroutines import Steps
from madsopt.mads.space import UNITS_PER_RANGE, Space
from madsopt.mads.state import State
from madsopt.problem.variables import NO_BOUND
from madsopt.subsolvers.composite import CompositeModel, Linearisation
from madsopt.subsolvers.sqp import SmoothModel, Solution, Subproblem

# The radius.
GOOD, ACCEPTABLE = 0.7, 0.1
"""Ratios of the actual to the predicted gain. They are Powell's (2006), whose radius also follows the step's length."""
EXPAND, EASE, SHRINK, COLLAPSE = 2.5, 0.8, 0.5, 0.3
"""Factors of the radius. No ratio gives less than COLLAPSE, since a model needs points at the scale of its region."""
GRID_STEPS = 1.6
"""A granular variable reaches at least this many steps of its grid, so that two of them can move at once."""

# The shape.
MAX_ELONGATION = 1e6
"""Of the axes. Their squares, which the curvature has, then still keep four digits."""
LEARNING_RATE, LEARNING_STEPS = 0.3, 1.3
"""The share of the way to the model's curvature, in logarithms, that the shape moves. One model's Hessian is rough, and
one new point tells ever less of it, so with n variables the share is at most the second over n."""
MIN_CURVATURE = 0.05
"""Curvature below this, beside a slope of 1 across the region, is as good as none."""
MAX_STRETCH = 30.0
"""The most, before the learning rate, by which one step stretches an axis against another."""
FLATTEN, FLATTEST = 0.85, 12.0
"""The factor by which a hidden constraint flattens the region, and the most that it may at unit reach. A curved edge
leaves its tangent by the reach squared, so a smaller region may be flatter. Without a limit, all new points would lie
in one plane, and a wrong tangent would never be found out."""
LOG_RATIO, MAX_LOG_RATIO = 100.0, 1e5
"""A positive variable whose bounds are two decades apart is searched by its logarithm, over its top five decades."""

# The exact penalty.
PENALTY_SAFETY = 2.0
"""A penalty is exact once each weight exceeds its multiplier, which is only estimated."""
MIN_PENALTY, MIN_RESTORING_PENALTY = 0.3, 3.0
"""In changes of the objective across the region, for a like change of a constraint. The second holds while no
constraint has a multiplier, when a step may have to give up objective to become feasible."""
PENALTY_MEMORY = 0.7
"""A weight falls only this slowly, in logarithms, or the incumbent would swing between a feasible point and another."""


def radius_factor(ratio: float, size: float) -> float:
    """The one rule for a radius, after a step of ``size`` radii has made this ratio of its predicted gain."""
    if ratio > GOOD:
        return max(EXPAND * size, SHRINK if size > 0.1 else COLLAPSE)
    return max(size, SHRINK) if ratio > ACCEPTABLE else max(SHRINK * size, COLLAPSE)


class Region:
    """The ellipsoid centre + radius · shape · z, |z| <= 1, in some of the variables. The shape has determinant 1.

    If it is ``logarithmic``, that holds for the logarithms of the variables whose bounds span decades.
    """

    def __init__(self, space: Space, variables: Indices, radius: float, logarithmic: bool = False) -> None:
        self._space = space
        self.variables = variables
        self.radius = radius
        self.shape = self._inverse = np.eye(len(variables))
        self._held = np.delete(np.arange(space.n), variables)
        low, high = space.lower[variables], space.upper[variables]
        wide = (low > 0) & (high >= LOG_RATIO * low) & (high * space.scale[variables] < NO_BOUND)
        self._logs = np.flatnonzero(wide & ~space.granular[variables] & logarithmic)
        low, high = low[self._logs], high[self._logs]
        self._shift = np.maximum(high / MAX_LOG_RATIO - low, 0.0)
        self._log_unit = (high - low) / np.log((high + self._shift) / (low + self._shift))
        # Bounds that did not give the scale give no decades either. At the start, a unit is then as long as it is in u.
        probed, start = space.probed[variables][self._logs], space.u0[variables][self._logs]
        self._shift[probed] = np.maximum(UNITS_PER_RANGE - start[probed], 0.0)
        self._log_unit[probed] = (start + self._shift)[probed]

    @property
    def reach(self) -> Array:
        """How far each variable can move."""
        return np.asarray(self.radius * np.linalg.norm(self.shape, axis=1))

    def local(self, u: Array, centre: Array) -> Array:
        """z, for one point or for rows of points."""
        return self._offsets(u, centre) @ (self._inverse.T / self.radius)

    def in_slice(self, u: Array, rows: Indices, centre: Array) -> tuple[Indices, Array]:
        """The rows of u that agree with the centre in the variables that are not the region's, and their z."""
        if len(self._held):
            rows = rows[(u[rows[:, None], self._held] == centre[self._held]).all(axis=1)]
        return rows, self.local(u[rows], centre)

    def points(self, z: Array, centre: Array) -> Array:
        """u, for one z or for rows of them."""
        u = np.tile(centre, (*z.shape[:-1], 1))
        steps = z @ (self.radius * self.shape.T)
        if len(self._logs):
            steps[..., self._logs] = self._base(centre) * np.expm1(steps[..., self._logs] / self._log_unit)
        u[..., self.variables] += steps
        return u

    def derivatives(self, z: Array, centre: Array) -> tuple[Array, Array]:
        """Of u by z, (n, coordinates); and for each u, the multiple of its gradient's square that is its Hessian."""
        jacobian, bends = np.zeros((len(centre), len(z))), np.zeros(len(centre))
        jacobian[self.variables] = self.radius * self.shape
        if len(self._logs):
            base = self._base(self.points(z, centre))
            jacobian[self.variables[self._logs]] *= (base / self._log_unit)[:, None]
            bends[self.variables[self._logs]] = 1 / base
        return jacobian, bends

    def known(self, centre: Array) -> tuple[Array, Mask]:
        """The known constraints, linearised, as rows [a, b] of a·z <= b with |a| = 1; and which are equalities."""
        rows, equality = self._space.known_rows(centre)
        normals = rows[:, :-1] @ self.derivatives(np.zeros(len(self.variables)), centre)[0]
        lengths = np.linalg.norm(normals, axis=1)
        return np.column_stack([normals, rows[:, -1]])[lengths > 0] / lengths[lengths > 0, None], equality[lengths > 0]

    def bounds(self, centre: Array, exclude: Mask | bool = False, within: float = 1.1) -> Array:
        """The bounds that lie within so many radii, as rows [a, b] of a·z <= b."""
        reach = self.reach
        normals = self.radius * self.shape / reach[:, None]
        room = self._offsets(np.array([self._space.upper, self._space.lower]), centre, wrap=False) * [[1], [-1]] / reach
        rows = np.column_stack([np.vstack([normals, -normals]), np.where(exclude, np.inf, room).ravel()])
        return np.asarray(rows[rows[:, -1] < within])

    def adapt(self, curvature: Array) -> None:
        """Shorten the axes along which this symmetric matrix, in z, is large."""
        values, vectors = np.linalg.eigh(curvature)
        logs = np.log(np.abs(values) + MIN_CURVATURE)
        logs = np.maximum(logs, logs.max() - np.log(MAX_STRETCH**2))
        rate = min(LEARNING_RATE, LEARNING_STEPS / len(logs))
        self.reshape(self.shape @ (vectors * np.exp(-rate / 2 * (logs - logs.mean()))) @ vectors.T)

    def dilate(self, direction: Array, factor: float) -> None:
        """Scale the region along a direction in z by this factor, at the same volume."""
        self.reshape(self.shape - (1 - factor) * np.outer(self.shape @ direction, direction) / (direction @ direction))

    def relax(self) -> None:
        """Go half way back to a ball."""
        axes, lengths, turn = np.linalg.svd(self.shape)
        self.reshape(axes * np.sqrt(lengths) @ turn)

    def reach_grid(self, steps: float) -> None:
        """Stretch each granular variable's reach to at least so many steps of its grid."""
        if (factors := steps * self._space.grid[self.variables] / self.reach).max(initial=0.0) > 1:
            self.set_basis(self.radius * self.shape * np.maximum(factors, 1.0)[:, None])

    def linearised(self, centre: Array) -> Region:
        """A region without logarithms that is like this one near the centre."""
        basis, region = self.radius * self.shape, Region(self._space, self.variables, 1.0)
        basis[self._logs] *= (self._base(centre) / self._log_unit)[:, None]
        region.set_basis(basis)
        return region

    def set_basis(self, basis: Array) -> None:
        """Make it the points centre + basis · z."""
        self.radius = float(np.exp(np.linalg.slogdet(basis)[1] / len(basis)))
        self.reshape(basis)

    def reshape(self, shape: Array) -> None:
        axes, lengths, turn = np.linalg.svd(shape)
        lengths = np.maximum(lengths, lengths[0] / MAX_ELONGATION)
        lengths /= np.exp(np.log(lengths).mean())
        self.shape, self._inverse = axes * lengths @ turn, turn.T / lengths @ axes.T

    def _offsets(self, u: Array, centre: Array, wrap: bool = True) -> Array:
        offsets: Array = (self._space.offsets(u, centre) if wrap else u - centre)[..., self.variables]
        if len(self._logs):
            offsets[..., self._logs] = self._log_unit * np.log1p(offsets[..., self._logs] / self._base(centre))
        return offsets

    def _base(self, centre: Array) -> Array:
        return np.asarray(centre[self.variables[self._logs]] + self._shift)


class Goal:
    """A known function of the outputs y that gives an objective and then constraints, judged by an exact penalty.

    This one is the problem as it was stated. Another overrides ``values``, and ``composed`` for the derivatives.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.equality, self.hard = state.outputs.equality, state.outputs.hard
        """Which of its constraints are equalities, and which are EB."""
        self.weights: Array | None = None
        """Of the penalty, once multipliers have been estimated. Until then, those of the run's merit serve."""

    @property
    def firm(self) -> Mask:
        """Its constraints beyond which the simulator has skipped the other outputs."""
        own = self._state.archive.reasons[self._state.archive.objectives :]
        return np.append(np.zeros(len(self.equality) - len(own), dtype=bool), own)

    def values(self, y: Array) -> Array:
        """For outputs in standard form, or rows of them."""
        return y

    def composed(self, model: SmoothModel) -> SmoothModel:
        """The model of ``values``, from one of the outputs."""
        return model

    def excess(self, values: Array) -> Array:
        return self._state.outputs.excess(values[..., 1:], self.equality)

    def merit(self, y: Array) -> Array:
        values, weights = self.values(y), self._state.merit.weights if self.weights is None else self.weights
        return np.asarray(values[..., 0] + self.excess(values) @ weights if len(weights) else values[..., 0])

    def merit_at(self, rows: Indices | Sequence[int] | int) -> Array:
        """Infinite for a row that is not usable."""
        archive = self._state.archive
        return np.where(archive.usable[rows], self.merit(archive.y[rows]), np.inf)

    def predicted_gain(self, before: Array, after: Array) -> float:
        """From the modelled outputs at the centre and at the end of a step."""
        return float(self.merit(before) - self.merit(after))

    def gain(self, centre: int, row: int) -> float:
        return float(self.merit_at(centre) - self.merit_at(row))

    def reweigh(self, problem: Subproblem, solution: Solution, factor: float = 1.0) -> None:
        """Set weights above the multipliers, and high enough that the step is a gain if it buys feasibility."""
        if not len(solution.multipliers):
            return
        scale, old = problem.scale, self.weights
        restored = float((self.excess(problem.values) - self.excess(solution.values)) @ (1 / scale[1:]))
        needed = (solution.values[0] - problem.values[0]) / restored if restored > 0 else 0.0
        least = MIN_PENALTY if solution.multipliers.any() else MIN_RESTORING_PENALTY
        floor = max(least * scale[0], PENALTY_SAFETY * needed)
        weights = np.maximum(PENALTY_SAFETY * np.abs(solution.multipliers), floor / scale[1:])
        weights = np.fmin(np.fmax(factor * weights, 1e-100), 1e100)
        self.weights = weights if old is None else np.maximum(weights, weights * (old / weights) ** PENALTY_MEMORY)


class AffineGoal(Goal):
    """matrix · y + offset. The last rows are the problem's own constraints, and any before them are inequalities."""

    def __init__(self, state: State, matrix: Array, offset: Array) -> None:
        super().__init__(state)
        self._matrix, self._offset = matrix, offset
        added = np.zeros(len(matrix) - 1 - len(self.equality), dtype=bool)
        self.equality, self.hard = np.append(added, self.equality), np.append(added, self.hard)

    def values(self, y: Array) -> Array:
        return y @ self._matrix.T + self._offset

    def composed(self, model: SmoothModel) -> SmoothModel:
        return _Affine(model, self._matrix, self._offset)


class _Affine(NamedTuple):
    model: SmoothModel
    matrix: Array
    offset: Array

    def values(self, z: Array) -> Array:
        return self.model.values(z) @ self.matrix.T + self.offset

    def value_gradient_hessian(self, z: Array) -> tuple[Array, Array, Array]:
        values, gradients, hessians = self.model.value_gradient_hessian(z)
        return self.matrix @ values + self.offset, self.matrix @ gradients, (hessians.T @ self.matrix.T).T

    def standard_errors(self, z: Array) -> Array:
        return np.asarray(np.abs(self.matrix) @ self.model.standard_errors(z))

    def linearised(self, z: Array, reach: float, wanted: Mask) -> Linearisation:
        matrix = self.matrix
        values, gradients, rows, hessian = cast(CompositeModel, self.model).linearised(
            z, reach, np.asarray(matrix[wanted].any(0))
        )
        return Linearisation(
            matrix @ values + self.offset, matrix @ gradients, rows, lambda own, of_rows: hessian(own @ matrix, of_rows)
        )


@dataclass(frozen=True, eq=False)
class Step:
    """What a model proposes. One that has no goal is a *geometry step*, which only improves the model."""

    point: Array
    goal: Goal | None = None
    predicted: Array | None = None
    """The outputs there."""
    predicted_gain: float = 0.0
    rounding_cost: float = 0.0
    """What it gives up of that gain, to stay feasible on the mesh."""
    size: float = 1.0
    """In radii."""
    poised: bool = True
    """Whether the model's points surround the centre well enough for a failure to be the radius's fault."""
    below_noise: bool = False
    """Whether the objective changes too little to stand out from its noise or rounding, or the constraints' noise."""
    kinked: bool | None = None
    """Whether the objective's model has a kink; None if the step only restores feasibility, and so says nothing."""
    curvature: Array | None = None
    """The Hessian of the Lagrangian in z, if the region should follow it."""
    boundary: Array | None = None
    """The normal in z of the modelled hidden constraint that the step comes nearest to."""


class Model(Protocol):
    """A model of the outputs, with its own way to minimise a goal in a region."""

    def propose(self, region: Region, centre: int, goals: Sequence[Goal], suspect: bool) -> Steps[Step | None]:
        """The step for the goal that gains most. The model is ``suspect`` if its last step failed."""

    def observe(self, step: Step, row: int, blocked: bool) -> None:
        """Learn from a step's result. It is ``blocked`` if it failed, or a yes/no constraint said no."""


class Iteration(NamedTuple):
    step: Step
    row: int | None = None
    """None if the step promised nothing, and was not evaluated."""
    gain: float = np.nan
    """NaN unless a step with a goal gave a usable result."""


class TrustRegion:
    """The caller moves the centre, since what counts as a better point is the caller's business."""

    def __init__(self, state: State, origin: str, model: Model, region: Region) -> None:
        self._state, self._origin, self._model = state, origin, model
        self.region = region
        self._suspect = False

    def iterate(self, centre: int, goals: Sequence[Goal]) -> Steps[Iteration | None]:
        state, archive, region = self._state, self._state.archive, self.region
        region.reach_grid(GRID_STEPS)
        suspect, self._suspect = self._suspect, False
        if (step := (yield from self._model.propose(region, centre, goals, suspect))) is None:
            return None
        if step.curvature is not None:
            region.adapt(step.curvature)
        # A grid's neighbouring nodes are worth trying even against the model, since the region cannot shrink.
        on_grid = state.space.granular[region.variables].any() and archive.objectives == 1
        if step.goal and not (np.isfinite(step.predicted_gain) and (step.predicted_gain > 0 or on_grid)):
            self._suspect, region.radius = True, region.radius * COLLAPSE
            return Iteration(step)

        [row] = yield state.request(step.point, self._origin, centre=centre, predicted=step.predicted)
        if step.goal is None:
            region.radius *= 1.0 if archive.usable[row] else EASE
            return Iteration(step, row)
        refused = (archive.c[row] > 0) & archive.two_valued[archive.objectives :]
        blocked = not archive.usable[row] or bool(refused.any())
        if archive.explained[row] and not refused.any():  # The next model of that constraint will know better.
            self._suspect, region.radius = True, region.radius * EASE * max(step.size, SHRINK)
            return Iteration(step, row)
        self._model.observe(step, row, blocked)
        if blocked:
            self._back_off(step)
            return Iteration(step, row)
        gain = step.goal.gain(centre, row)
        on_plateau = row != centre and np.array_equal(archive.y[row, 0], archive.y[centre, 0]) and gain == 0
        region.radius *= self._factor(step, gain, on_plateau and step.predicted_gain > state.merit.negligible)
        return Iteration(step, row, gain)

    def _factor(self, step: Step, gain: float, on_plateau: bool) -> float:
        """Where a plateau or noise hides the slope, a smaller region would see even less, so it grows."""
        ratio = gain / step.predicted_gain if step.predicted_gain > 0 else -1.0
        self._suspect = not ratio > (GOOD if step.below_noise else ACCEPTABLE)
        if on_plateau:
            return 2.0
        if self._suspect and (step.below_noise or not step.poised):
            return 1 / EASE if step.below_noise else EASE
        return radius_factor(ratio, step.size)

    def _back_off(self, step: Step) -> None:
        """As in Arnold and Hansen (2012), the region is flattened against a hidden constraint that it keeps meeting."""
        region = self.region
        region.radius *= EASE * (max(step.size, COLLAPSE) if step.boundary is None else 1.0)
        if step.boundary is not None and np.linalg.cond(region.shape) < FLATTEST / np.sqrt(min(1, region.reach.max())):
            region.dilate(step.boundary, FLATTEN)
