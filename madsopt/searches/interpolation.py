"""The trust region's usual model, which is fitted to the nearest evaluations, and how a step is found on it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import orth

from madsopt.arrays import Array, Indices, Mask
from madsopt.mads.coroutines import Steps
from madsopt.mads.state import State
from madsopt.models.local import LocalModel, OutputModel, StochasticKriging
from madsopt.models.partial import Overlaid, fuller_models
from madsopt.models.parts import PartsModel
from madsopt.models.sparse import Relevance
from madsopt.searches.composite import FormulaModel
from madsopt.searches.trust_region import Goal, Region, Step
from madsopt.subsolvers.candidates import roundings
from madsopt.subsolvers.composite import CompositeModel, CompositeSubproblem
from madsopt.subsolvers.qp import separating_normal
from madsopt.subsolvers.sqp import SmoothModel, Solution, Subproblem

# The interpolation set.
SURPLUS = 1.15
"""Points for each coefficient of a quadratic. The few that are over let the model judge its own kernels. Noise
takes three times as many."""
MAX_POINTS = 100
"""A fit costs their cube. This many still determine a full quadratic in 12 variables."""
MAX_INTERPOLATED = 70
"""Without noise to average, fewer do better, since a descent has long left the others behind. This many determine a
full quadratic in 10 variables."""
CLUSTER_RADIUS = 0.02
"""Of the points within this many radii of the centre only n are used, since more would say nothing of the region."""
NEAR = 3.0
"""Points beyond this many radii say ever less about the gradient."""
POISED = 0.005
"""The least poisedness at which a failed step is the radius's fault. It is low, since geometry steps gain nothing."""
COPLANAR = 1e-4
"""Below this the points lie in a plane, in which a hidden constraint's model would keep every step."""
SIGNAL_TO_NOISE = 5.0
"""The objective must change across the region by this many times its noise, or a ratio of gains means nothing."""
GAIN_TO_NOISE = 2.0
"""A step must also gain this many times the constraints' noise, weighted by their multipliers. The step's own gain is
compared, since along an active constraint it is far less than the objective's slope suggests."""

# Hidden constraints: where the simulator fails, or a yes/no constraint says no.
BLOCKED_SHARE = 0.4
"""They are modelled once this share of the last five or so steps is blocked. Random failures seldom reach it."""
FLAT_WITHIN = (16.0, 4.0, 2.0)
"""A plane is fitted to the points within each of these many radii in turn, until it leaves a gap of MIN_GAP."""
MIN_GAP = 0.2
"""In radii. In a narrower gap, far points on a curved edge tilt the plane so that every step along it fails."""
MARGIN_FRACTION = 0.3
"""How far across the gap the plane is put. Short of half way, since only a point that works can be a gain."""

# Granular variables.
ROUNDINGS, MAX_DITHER = 120, 0.8
"""Roundings of a step, with noise from none up to this many grid steps. They cost one call of the model in all."""
GRID_PENALTY, MIXED_PENALTY = 5.0, 2.0
"""Factors for the penalty, since to mend a slight violation may cost a whole step. Continuous variables can often mend
it for less, so the second holds if there are any."""

# Spare workers.
SPARE_RADII = (0.5, 1.0, 2.0, 4.0)
"""They try these multiples of the radius at once, which one worker would find out in turn."""
SCATTER = (0.1, 0.4)
"""As shares of a step, how far from its end they look when that point is taken."""


class InterpolationSet:
    """Usable rows and their z, nearest first. A yes/no constraint has no slope, so it is modelled as a constant."""

    def __init__(self, state: State, rows: Indices, z: Array) -> None:
        archive = state.archive
        self._archive, self.rows, self.z, self.y = archive, rows, z, archive.y[rows]
        # After only the n steps along the axes, any constraint on a single variable has two values.
        is_yes_no = archive.two_valued & (len(archive.finished) > state.space.n + 1)
        switches = archive.objectives + np.flatnonzero(is_yes_no[archive.objectives :])
        self.refused: Mask = self.y[:, switches] > 0
        """For each point, which yes/no constraints it violates."""
        self.y[:, switches] = self.y[:1, switches]
        self._switches = switches

    @classmethod
    def around(cls, state: State, region: Region, centre: int, replicated: bool) -> "InterpolationSet":
        archive, n = state.archive, len(region.variables)
        rows = archive.working_set()
        rows, z = region.in_slice(archive.u, rows if centre in rows else np.append(rows, centre), archive.u[centre])
        if centre in archive.parts and len(archive.parts) > n:  # Points from a cache of distances have none.
            has_parts = [row in archive.parts for row in rows.tolist()]
            rows, z = rows[has_parts], z[has_parts]
        squares = np.einsum("ij,ij->i", z, z)
        order = np.delete(np.argsort(squares, kind="stable"), np.arange(1, (squares < CLUSTER_RADIUS**2).sum() - n))
        surplus, most = (3 * SURPLUS, MAX_POINTS) if replicated else (SURPLUS, MAX_INTERPOLATED)
        order = order[: min(int(surplus * (n + 1) * (n + 2) / 2) + 4, max(most, 2 * n + 20))]
        return cls(state, rows[order], z[order])

    def model(self, relevance: Relevance | None = None) -> PartsModel:
        """Of the parts of the formulas if it has them at every point, and otherwise of the outputs themselves."""
        composition, parts = self._archive.composition, [self._archive.parts.get(row) for row in self.rows.tolist()]
        formulas = composition.outer if composition else {}
        outer = {j: f for j, f in formulas.items() if j not in self._switches or not f.root.of_outputs}
        if not outer or any(each is None for each in parts):
            return PartsModel(LocalModel(self.z, self.y, relevance=relevance), np.arange(self.y.shape[1]))
        return PartsModel.fit(self.z, self.y, outer, list(zip(*parts, strict=True)), relevance)

    def flatten(self, normals: Array) -> None:
        """Put the points exactly in the plane of the known equalities, unless their surface curves away from it.

        A model would otherwise find a steep slope across it, in what is only rounding.
        """
        across = self.z @ normals.T
        flat = np.abs(across).max(axis=0, initial=0.0) < COPLANAR * np.abs(self.z).max()
        self.z = self.z - across[:, flat] @ normals[flat]

    def replicated_model(self, noise_growth: float = 0.0) -> StochasticKriging:
        archive = self._archive
        return StochasticKriging(
            self.z, self.y, archive.count[self.rows], archive.squared_deviations[self.rows], noise_growth
        )

    def poisedness(self, pending: Array) -> tuple[float, Array]:
        """A proxy for linear poisedness, and the direction that lacks points.

        They are the least eigenvalue and its vector, of Σ z·z' over these and the pending points, far ones shortened.
        """
        z = np.concatenate([self.z, pending])
        length = np.linalg.norm(z, axis=1) + 1e-300
        weighted = z * (np.minimum(1.0, 1 / length) * np.minimum(1.0, NEAR / length) ** 2)[:, None]
        spread, directions = np.linalg.eigh(weighted.T @ weighted)
        return float(spread[0]), directions[:, 0]

    def hidden_constraints(self, failed: Array) -> Array:
        """Rows [a, b] of a·z <= b: at most one against the failed points, and one for each yes/no constraint."""
        sides = [(self.z, failed), *((self.z[~no], self.z[no]) for no in self.refused.T)]
        return np.concatenate([separating_plane(good, bad) for good, bad in sides])


def separating_plane(good: Array, bad: Array) -> Array:
    """A plane between the near good and bad points, as a row [a, b] of a·z <= b; no row if no plane parts them."""
    n = good.shape[1]
    plane = np.empty((0, n + 1))
    for reach in FLAT_WITHIN:
        inside, outside = (z[np.linalg.norm(z, axis=1) < reach][: 10 * n + 20] for z in (good, bad))
        if not len(inside) or not len(outside):
            break
        if (normal := separating_normal(inside, outside, 10 * reach)) is not None:
            low, high = (inside @ normal).max(), (outside @ normal).min()
            plane = np.append(normal, low + MARGIN_FRACTION * (high - low))[None]
            if high - low > MIN_GAP:
                break
    return plane


class Minimum(NamedTuple):
    z: Array
    """On the grid."""
    problem: Subproblem
    relaxed: Solution
    """As if there were no grid."""


Choice = Callable[[Array, Array, Solution], int]
"""Picks one of the roundings of a relaxed solution, given their points u and their predicted merits."""


def exact_where_known(
    state: State, region: Region, centre: Array, model: PartsModel | OutputModel
) -> FormulaModel | OutputModel:
    """The model in the region's coordinates, with the formulas and the known constraints if there are any."""
    parts = model if isinstance(model, PartsModel) else PartsModel(model, np.arange(len(model.noise)))
    return FormulaModel(parts, state, region, centre) if parts.outer or state.space.known else parts.model


def subproblem(
    model: SmoothModel, goal: Goal, linear: Array, cells: Array | None = None, moving: Mask | bool = True
) -> Subproblem:
    """Only the variables that are ``moving`` may change to meet the known constraints."""
    if not isinstance(model, FormulaModel):
        return Subproblem(goal.composed(model), goal.equality, linear, cells, goal.firm)
    composed = cast(CompositeModel, goal.composed(model))
    return CompositeSubproblem(composed, goal.equality, linear, cells, model.restoration(moving), goal.firm)


def minimise(
    state: State, region: Region, centre: Array, model: SmoothModel, goal: Goal, linear: Array, choose: Choice
) -> Minimum:
    """Minimise a goal of the model in the region, within the bounds and further ``linear`` constraints.

    Granular variables are relaxed, then rounded in many ways, and then held while the others are optimised again.
    """
    space, variables = state.space, region.variables
    cells = region.local(centre + np.diag(state.mesh.search_size * ~space.granular), centre)
    problem = subproblem(model, goal, np.concatenate([region.bounds(centre), linear]), cells)
    relaxed = problem.solve()
    granular = space.granular[variables]
    goal.reweigh(problem, relaxed, GRID_PENALTY if granular.all() else MIXED_PENALTY if granular.any() else 1.0)
    if not granular.any():
        return Minimum(relaxed.z, problem, relaxed)

    points = np.tile(region.points(np.nan_to_num(relaxed.z), centre), (ROUNDINGS, 1))
    dither = np.linspace(0.0, MAX_DITHER, ROUNDINGS) * (1 + 2 / granular.sum())  # Few variables have few near nodes.
    box, covariance = (space.lower[variables], space.upper[variables]), region.shape @ region.shape.T
    points[:, variables] = roundings(points[0, variables], covariance, space.grid[variables], box, dither, state.rng)
    points = space.feasible(points)
    candidates = region.local(points, centre)
    merits = np.where(space.meets_known(points), goal.merit(model.values(candidates)), np.inf)
    z = candidates[choose(points, merits, relaxed)]
    if not granular.all():
        normals = region.shape[granular] / np.linalg.norm(region.shape[granular], axis=1, keepdims=True)
        held = np.column_stack([normals, normals @ z])
        linear = np.concatenate([region.bounds(centre, granular, 3.0), linear, held, -held])
        z = subproblem(model, goal, linear, cells, ~granular).solve(max(1.0, 1.3 * float(np.linalg.norm(z)))).z
    return Minimum(z, problem, relaxed)


class InterpolationModel:
    """A ``Model`` that is a ``LocalModel`` or, if it is ``replicated``, stochastic kriging of the archive's means."""

    def __init__(self, state: State, replicated: bool = False) -> None:
        self._state, self._replicated = state, replicated
        self._blocked_share = 0.0
        self._shares: Array | None = None
        """Of the relevance after the latest fit."""

    def propose(self, region: Region, centre: int, goals: Sequence[Goal], suspect: bool) -> Steps[Step | None]:
        yield from ()
        points, pending, freedom = self._surroundings(region, centre)
        (poisedness, direction), n = points.poisedness(pending), len(region.variables)
        if poisedness < 1e-12 and len(points.z) <= 2 * n:
            return Step(self._geometry_step(region, centre, direction, 1.0))
        is_often_blocked = self._blocked_share > BLOCKED_SHARE
        if (suspect and poisedness < POISED) or (is_often_blocked and poisedness < COPLANAR):
            return Step(self._geometry_step(region, centre, direction, 0.7))
        if len(points.z) <= freedom or not freedom:
            return None
        fitted = points.replicated_model() if self._replicated else self._fit(points, region)
        model = exact_where_known(self._state, region, self._state.archive.u[centre], fitted)
        linear = np.empty((0, n + 1))
        if is_often_blocked:
            linear = points.hidden_constraints(self._failures(region, centre, explained=False))
        steps = [self._step(region, centre, points, model, goal, linear, poisedness >= POISED) for goal in goals]
        return max(steps, key=lambda step: step.predicted_gain)

    def observe(self, step: Step, row: int, blocked: bool) -> None:
        self._blocked_share += (blocked - self._blocked_share) / 5

    def parallel_step(self, region: Region, centre: int, goal: Goal) -> Array:
        """For a spare worker: a geometry step, a step for another radius or, if that is taken, a point near its end."""
        state, rng, n = self._state, self._state.rng, len(region.variables)
        (points, pending, freedom), u = self._surroundings(region, centre), state.archive.u[centre]
        poisedness, direction = points.poisedness(pending)
        if len(points.z) <= max(freedom, 1) or (poisedness < POISED and rng.random() < 0.5):
            direction = direction if poisedness < POISED else rng.standard_normal(n)
            return self._geometry_step(region, centre, direction, 1.0)
        radius = float(rng.choice(SPARE_RADII))
        model = exact_where_known(state, region, u, self._fit(points, region))
        end = subproblem(model, goal, region.bounds(u, within=radius)).solve(radius).z
        size = max(float(np.linalg.norm(end)), 0.1)
        scatter = size * rng.choice(SCATTER) * rng.standard_normal((30, n)) / np.sqrt(n)
        options = state.space.feasible(region.points(np.vstack([end, end + scatter]), u))
        apart = np.linalg.norm(region.local(options, u)[:, None] - np.vstack([points.z, pending]), axis=2).min(axis=1)
        return np.asarray(options[0 if apart[0] > SCATTER[0] * size else np.argmax(apart)])

    def _fit(self, points: InterpolationSet, region: Region) -> PartsModel:
        fitted = points.model(Relevance(region.shape, self._shares))
        self._shares = fitted.model.relevance.shares if fitted.model.relevance else None
        others = self._fuller_models(points, region, fitted.plain)
        return fitted._replace(model=Overlaid(fitted.model, others)) if others else fitted

    def _fuller_models(
        self, points: InterpolationSet, region: Region, outputs: Indices
    ) -> list[tuple[Indices, LocalModel]]:
        """Of those outputs that were also given at nearby points where the simulator skipped the rest."""
        archive = self._state.archive
        rows = archive.working_set(usable=False)
        skipped = archive.y[rows] == np.inf
        rows, z = region.in_slice(
            archive.u, rows[skipped.any(axis=1) & ~skipped.all(axis=1)], archive.u[points.rows[0]]
        )
        is_near = np.linalg.norm(z, axis=1) < max(NEAR, float(np.linalg.norm(points.z[-1])))
        if not (is_near.any() and len(outputs)):
            return []
        rows, z = rows[is_near], z[is_near]
        real = archive.real(archive.y[rows]) & ~archive.two_valued
        z, y = np.vstack([points.z, z]), np.vstack([points.y, np.where(real, archive.y[rows], np.nan)])[:, outputs]
        nearest = np.argsort((z * z).sum(axis=1), kind="stable")[: len(points.z) + len(region.variables) + 2]
        return fuller_models(z[nearest], y[nearest])

    def _step(
        self,
        region: Region,
        centre: int,
        points: InterpolationSet,
        model: FormulaModel | OutputModel,
        goal: Goal,
        linear: Array,
        poised: bool,
    ) -> Step:
        state, u = self._state, self._state.archive.u[centre]
        z, problem, relaxed = minimise(
            state, region, u, model, goal, linear, lambda *given: self._choose(centre, goal, *given)
        )
        before, after = model.values(np.array([0 * z, z]))
        signal = problem.scale[0] * (1 + np.abs(np.diag(relaxed.curvature)).mean() / 2)
        noise = np.abs(goal.values(before + model.noise) - goal.values(before))
        hidden_by_objective = signal < SIGNAL_TO_NOISE * max(noise[0], state.archive.resolution(problem.values[0]))
        change = abs(goal.values(after)[0] - goal.values(before)[0])
        hidden_by_constraints = change < GAIN_TO_NOISE * np.abs(relaxed.multipliers) @ noise[1:]
        restoring = state.archive.h[centre] > state.outputs.h_min and not relaxed.multipliers.any()
        has_curvature = np.isfinite(relaxed.curvature).all() and len(points.z) > len(z) + 2
        return Step(
            region.points(z, u),
            goal,
            after,
            goal.predicted_gain(before, after),
            relaxed.rounding_cost,
            size=min(1.0, float(np.linalg.norm(z))),
            poised=poised,
            below_noise=bool(hidden_by_objective or hidden_by_constraints),
            kinked=None if restoring else bool(model.kinked[0]),
            curvature=relaxed.curvature if has_curvature else None,
            boundary=linear[np.argmax(linear[:, :-1] @ z - linear[:, -1]), :-1] if len(linear) else None,
        )

    def _choose(self, centre: int, goal: Goal, points: Array, merits: Array, relaxed: Solution) -> int:
        """The best rounding at a node of the grid that is new, or where other continuous values promise a gain."""
        state, archive, granular = self._state, self._state.archive, self._state.space.granular
        mixed = not granular.all()
        if archive.objectives == 1 and not (mixed and relaxed.z @ relaxed.z > 0.5):
            # A short step that leaves the granular variables as they are is the continuous search's business.
            moved = (np.abs(points - archive.u[centre]) > state.space.grid / 2)[:, granular].any(axis=1)
            merits = np.where(moved, merits, np.inf)
        nodes, order = archive.u[archive.working_set()][:, granular], np.argsort(merits)[: ROUNDINGS // 4]
        for k in order.tolist():
            if mixed and merits[k] < goal.merit_at(centre):
                return int(k)
            if np.abs(nodes - points[k, granular]).max(axis=1).min() > 1e-9 and state.is_new(points[k], centre):
                return int(k)
        return int(order[-1])

    def _geometry_step(self, region: Region, centre: int, direction: Array, size: float) -> Array:
        """A point along a direction or against it. If bounds, the grid or failures spoil both, one of a dozen nearby.

        A point is as useful as it is far along the direction, and far from any failure.
        """
        state, n, u = self._state, len(direction), self._state.archive.u[centre]
        both = np.array([direction, -direction]) / np.linalg.norm(direction)
        z = np.concatenate([both, np.tile(both, (6, 1)) + state.rng.standard_normal((12, n)) / np.sqrt(n)])
        points = state.space.feasible(region.points(z * size / np.linalg.norm(z, axis=1, keepdims=True), u))
        z = region.local(points, u)
        useful = np.nan_to_num(np.abs(z @ direction))
        if len(failed := self._failures(region, centre)[:50]):
            useful *= np.fmin(1.0, np.linalg.norm(z[:, None] - failed, axis=2).min(axis=1) / size)
        return np.asarray(points[np.argmax(useful >= 0.9 * useful.max())])

    def _surroundings(self, region: Region, centre: int) -> tuple[InterpolationSet, Array, int]:
        """The interpolation set, the z of the points that are running, and the dimension in which points can lie.

        No point is needed across a known equality, so each of their normals counts as a running point.
        """
        archive, n = self._state.archive, len(region.variables)
        points = InterpolationSet.around(self._state, region, centre, self._replicated)
        pending = region.in_slice(archive.u, archive.running(), archive.u[centre])[1]
        if not self._state.space.known.equality.any():
            return points, pending, n
        rows, equality = region.known(archive.u[centre])
        points.flatten(normals := orth(rows[equality, :-1].T, 1e-6).T)
        return points, np.concatenate([pending, normals]), n - len(normals)

    def _failures(self, region: Region, centre: int, explained: bool = True) -> Array:
        """Their z, newest first; with or without those that a modelled constraint has ``explained``."""
        archive = self._state.archive
        rows = archive.working_set(usable=False)[::-1]
        if not explained:
            modelled = archive.real(archive.y[rows]) & ~archive.two_valued
            rows = rows[~(archive.violated(archive.y[rows]) & modelled).any(axis=1)]
        return region.in_slice(archive.u, rows, archive.u[centre])[1]
