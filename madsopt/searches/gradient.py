"""For many variables: sequential quadratic programming on difference quotients, with a BFGS Hessian.

A gradient costs n evaluations, which can all run at once, and little algebra. A local model would cost n³ for each.
"""

from contextlib import suppress

import numpy as np

from madsopt.arrays import Array
from madsopt.mads.coroutines import Steps
from madsopt.mads.state import State
from madsopt.problem.proposer import Purpose
from madsopt.searches.search import ACROSS_KNOWN, WEIGHT_CONVERGED, WEIGHT_LOCAL, Feedback, Landscape, Search
from madsopt.searches.trust_region import MIN_PENALTY, PENALTY_SAFETY, Goal, radius_factor
from madsopt.subsolvers.qp import least_distance

INITIAL_DIFFERENCE, INITIAL_RADIUS = 0.5, 2.0
"""In units. The first quotients are central and long, since they also measure the curvature."""
DIFFERENCE = 1e-2
"""Later ones, as a share of a variable's typical move. The known curvature corrects for their length."""
MAX_FAILURES = 3
"""After this many gradients in a row without a gain, each with another step, it counts as converged."""
MAX_TRIALS, MAX_CORRECTIONS = 6, 12
"""Of lengths for one step, and of corrections for each. Beside the n evaluations of a gradient, they cost little."""
MAX_MULTIPLIER = 30.0
"""In multiples of what would balance the objective alone. Larger ones only say that the radius is too small."""


class GradientSearch(Search):
    """Descends from the incumbent, wherever that is. In another category, it starts afresh."""

    name = "gradient search"
    is_sequential = True

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._descent = QuasiNewtonDescent(state, self.name, -1, Goal(state))

    def allocation_weight(self, landscape: Landscape) -> float:
        return WEIGHT_CONVERGED if self._descent.converged and not self._category_has_changed else WEIGHT_LOCAL

    def step(self) -> Steps[Feedback]:
        if self._category_has_changed:
            self._descent = QuasiNewtonDescent(self._state, self.name, -1, self._descent.goal)
        state, descent = self._state, self._descent
        descent.centre = state.incumbent
        yield from descent.step()
        return Feedback(descent.goal.weights, needs_finer_mesh=state.mesh.is_coarse_for(descent.difference, 1.0))

    @property
    def _category_has_changed(self) -> bool:
        space, u, old = self._state.space, self._state.archive.u, self._descent.centre
        return old >= 0 and space.categories(u[old]) != space.categories(u[self._state.incumbent])


class QuasiNewtonDescent:
    """Its goal is the problem as stated. It takes one step at a time."""

    workers = 0

    def __init__(self, state: State, origin: str, centre: int, goal: Goal) -> None:
        self._state, self._origin, self._variables = state, origin, state.space.ordered
        self.centre, self.goal = centre, goal
        self.predicted_gain = np.inf
        """The next step is expected to gain what the latest did."""
        self._grid = state.space.grid[self._variables]
        self._hessian_diagonal = np.zeros((len(self._variables), state.archive.y.shape[1]))
        """(variables, outputs)."""
        self._hessian: Array | None = None
        """Of the Lagrangian."""
        self._previous: tuple[Array, Array] | None = None
        """The last point at which a Jacobian was taken, and that Jacobian."""
        self._multipliers = np.zeros(len(state.outputs.hard))
        self.difference, self._radius = INITIAL_DIFFERENCE, INITIAL_RADIUS
        self._failures = 0

    @property
    def converged(self) -> bool:
        return self._failures >= MAX_FAILURES

    def step(self) -> Steps[None]:
        state, row = self._state, self.centre
        u, best = state.archive.u[row].copy(), row
        jacobian = yield from self._jacobian(row, central=self._hessian is None)
        self._update_hessian(u, state.archive.c[row], jacobian)
        with suppress(np.linalg.LinAlgError):  # Rounding has cost the Hessian its convexity, and it is reset below.
            best = yield from self._line_search(row, jacobian)
        move = np.abs(state.archive.u[best] - u)[self._variables]
        self.centre, self.predicted_gain = best, self.goal.gain(row, best)
        if self.predicted_gain > state.merit.negligible:
            self._failures, self._radius = 0, self._radius * radius_factor(1.0, float(move.max()) / self._radius)
            has_digits = state.archive.resolution(1.0) < 1e-12  # If not, the steps shrink slowly, to stay visible.
            self.difference = DIFFERENCE * float(move.mean()) if has_digits else self.difference / 1.5
        else:  # Noise may have spoilt the quotients, or their length. Start again, with a length drawn at random.
            self._failures += 1
            self._hessian, self._previous = None, None
            self.difference = self._radius = 10 ** state.rng.uniform(-3, 0)

    def _jacobian(self, row: int, central: bool) -> Steps[Array]:
        """(variables, outputs). Central differences also give the curvatures. Where both sides fail, the slope is 0."""
        state, archive, variables = self._state, self._state.archive, self._variables
        u, y = archive.u[row].copy(), archive.y[row].copy()
        above, below = (state.space.upper - u)[variables], (u - state.space.lower)[variables]
        least = np.maximum(np.maximum(1e-9 * (1 + np.abs(u)), state.space.printable_step(u)), state.mesh.search_size)
        size = np.maximum(self.difference, least[variables])
        first = np.where((above >= size) | (above >= below), size, -size)
        steps = [first, np.where(np.minimum(above, below) >= size, -first, 2 * first)][: 1 + central]
        points = u + np.vstack([step[:, None] * np.eye(state.space.n)[variables] for step in steps])
        purpose = Purpose.SEARCH if central else Purpose.DIFFERENCE
        rows = yield state.request(points, self._origin, centre=row, purpose=purpose)
        if not central and len(failed := np.flatnonzero(~archive.usable[rows])):
            opposite = yield state.request(2 * u - points[failed], self._origin, centre=row, purpose=purpose)
            for k, other in zip(failed, opposite, strict=True):
                rows[k] = other
        if state.space.known:
            return self._regression(row, rows)
        moved = state.space.offsets(archive.u[rows], u)[np.arange(len(rows)), np.tile(variables, len(steps))]
        moved = moved.reshape(len(steps), -1, 1)
        changes = np.where(archive.usable[rows][:, None], archive.y[rows] - y, np.nan)
        quotients = changes.reshape(*moved.shape[:2], -1) / moved
        if central:
            self._hessian_diagonal = _finite(2 * (quotients[0] - quotients[1]) / (moved[0] - moved[1]))
        slopes = quotients - self._hessian_diagonal * moved / 2
        return _finite(np.where(np.isfinite(slopes[0]), slopes[0], slopes[-1]))

    def _regression(self, row: int, around: list[int]) -> Array:
        """The same by least squares, since known constraints move points off the axes. It gives no curvatures."""
        archive = self._state.archive
        rows = [each for each in around if archive.usable[each]]
        moves = self._state.space.offsets(archive.u[rows], archive.u[row])[:, self._variables]
        lengths = np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
        quotients = (archive.y[rows] - archive.y[row]) / lengths
        return np.asarray(np.linalg.lstsq(moves / lengths, quotients, rcond=ACROSS_KNOWN)[0])

    def _update_hessian(self, u: Array, c: Array, jacobian: Array) -> None:
        """Start from the measured curvatures, then update by Powell's (1978) damped BFGS on the Lagrangian."""
        if self._hessian is None or self._previous is None:
            # A constraint within reach is taken to be active, with the multiplier that would balance the objective.
            sizes = np.linalg.norm(jacobian, axis=0) + 1e-150
            near = self._state.outputs.equality | (c > -self._radius * np.abs(jacobian[:, 1:]).sum(axis=0))
            diagonal = np.abs(self._hessian_diagonal) @ np.append(1.0, near * sizes[0] / sizes[1:] / max(1, near.sum()))
            # With this floor, Newton's step in a variable without curvature is about a hundred radii.
            floor = (0.01 * np.abs(jacobian[:, 0]) + 1e-3 * np.abs(jacobian[:, 0]).mean()) / self._radius
            self._hessian = np.diag(np.maximum(diagonal, floor + 1e-150))
        else:
            move = self._state.space.offsets(u, self._previous[0])[self._variables]
            change, expected = (jacobian - self._previous[1]) @ np.append(1.0, self._multipliers), self._hessian @ move
            curvature, old = float(move @ change), float(move @ expected)
            if old > 0 and np.isfinite(curvature):
                blend = 1.0 if curvature >= 0.2 * old else 0.8 * old / (old - curvature)
                change = blend * change + (1 - blend) * expected
                self._hessian += np.outer(change, change) / (move @ change) - np.outer(expected, expected) / old
        self._previous = u, jacobian

    def _line_search(self, row: int, jacobian: Array) -> Steps[int]:
        """Try the programme's step, then 0.1 to 4 times the last, each at the least point of a parabola."""
        archive, goal = self._state.archive, self.goal
        if len(self._multipliers):
            sizes = np.linalg.norm(jacobian, axis=0) + 1e-150
            balance = np.clip(sizes[0] / sizes[1:], 1e-100, 1e100)
            multipliers = self._solve_qp(archive.u[row], archive.c[row], jacobian, 1.0)[1]
            self._multipliers = np.clip(multipliers, -MAX_MULTIPLIER * balance, MAX_MULTIPLIER * balance)
            goal.weights = np.maximum(PENALTY_SAFETY * np.abs(self._multipliers), MIN_PENALTY * balance)
        best, scale = row, 1.0
        for _ in range(MAX_TRIALS):
            new, slope = yield from self._corrected_step(row, jacobian, scale)
            rise, improved = -goal.gain(row, new), goal.gain(best, new) > 0
            if best != row and not improved:
                break
            best = new if improved else best
            factor = -slope / (2 * (rise - slope)) if slope < min(0.0, rise) else 4.0 if improved else 0.3
            if improved and 0.85 < factor < 1.2:  # The parabola promises less than 4% more.
                break
            scale *= float(np.clip(factor, 0.1, 4.0 if improved else 0.5))
        return best

    def _corrected_step(self, row: int, jacobian: Array, scale: float) -> Steps[tuple[int, float]]:
        """A step, with second-order corrections while each halves its violation; and its directional derivative."""
        state, archive, outputs = self._state, self._state.archive, self._state.outputs
        u, c = archive.u[row].copy(), archive.c[row].copy()
        nonlinear, tried = np.zeros(len(c)), list[int]()
        for _ in range(MAX_CORRECTIONS):
            move = self._solve_qp(u, c + nonlinear, jacobian, scale)[0]
            tried += yield state.request(u + np.bincount(self._variables, move, len(u)), self._origin, centre=row)
            *before, h = archive.h[tried]
            if not archive.usable[tried[-1]] or h <= outputs.h_min or (before and not h < before[-1] / 2):
                break
            nonlinear = archive.c[tried[-1]] - c - move @ jacobian[:, 1:]
            nonlinear += 0.05 * np.abs(nonlinear) * ~outputs.equality  # So that it ends on the feasible side.
        return tried[int(np.argmin(self.goal.merit_at(tried)))], float(move @ jacobian[:, 0])

    def _solve_qp(self, u: Array, c: Array, jacobian: Array, scale: float) -> tuple[Array, Array]:
        """The move that is best by the Jacobian and the Hessian over ``scale``, and the constraints' multipliers."""
        assert self._hessian is not None
        space, equality, reach = self._state.space, self._state.outputs.equality, scale * self._radius
        # With move = newton_step + inverse_root·w, the programme is to find the shortest w that meets the limits.
        inverse_root = np.linalg.inv(np.linalg.cholesky(self._hessian / scale)).T
        newton_step = -inverse_root @ (inverse_root.T @ jacobian[:, 0])
        above = np.minimum((space.upper - u)[self._variables], np.maximum(reach, self._grid))
        below = np.minimum((u - space.lower)[self._variables], np.maximum(reach, self._grid))
        gradients, axes = jacobian[:, 1:].T, np.eye(len(newton_step))
        known, both_ways = space.known_rows(u)
        known = np.concatenate([known, -known[both_ways]])
        normals = np.vstack([gradients, -gradients[equality], known[:, self._variables], axes, -axes])
        limits = np.concatenate([-c, c[equality], known[:, -1], above, below]) - normals @ newton_step
        normals = normals @ inverse_root
        # Where they conflict, the constraints yield rather than the bounds.
        softness = np.where(np.arange(len(limits)) < len(c) + equality.sum(), 1e-11, 1e-14) * (normals**2).sum(axis=1)
        rows, w, multipliers = np.zeros(len(limits), dtype=bool), np.zeros(len(newton_step)), np.zeros(len(limits))
        for _ in range(10):  # Most limits never matter, so they are taken in as they are broken.
            broken = ~rows & (normals @ w > limits) & (softness > 0)
            if not broken.any():
                break
            rows |= broken
            w, multipliers[rows] = least_distance(normals[rows], limits[rows], softness[rows])
        signed = multipliers[: len(c)].copy()
        signed[equality] -= multipliers[len(c) : len(c) + equality.sum()]
        return np.clip(newton_step + inverse_root @ w, -below, above), signed


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
