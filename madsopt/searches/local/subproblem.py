"""The trust-region subproblem: minimise the modelled objective in the unit ball, under the modelled constraints.

A few Newton steps of sequential quadratic programming solve it. scipy's SLSQP takes ten times as long.
"""

from dataclasses import dataclass

import numpy as np

from madsopt.problem.arrays import Array, Mask
from madsopt.searches.local.model import LocalModel
from madsopt.searches.local.programme import least_distance

ITERATIONS = 3
CONVERGED = 0.02
SOFTNESS = 1e-8
"""Constraints yield this much to a unit multiplier, so where they cannot be met their violation is least."""
FLATTEST = 1e-4
MARGIN = 0.6
MOST_MARGIN = 0.1
MARGIN_COST = 0.5
AUGMENT = 10.0


@dataclass(frozen=True, eq=False)
class Step:
    z: Array
    values: Array
    """Predicted."""
    multipliers: Array
    """Of the constraints, in the model's own units; zero if the step cannot meet them all."""
    curvature: Array
    """The Hessian of the Lagrangian, relative to the objective's slope."""


class Subproblem:
    """``walls`` are linear limits that always hold, as rows [a, b] of a·z <= b."""

    def __init__(self, model: LocalModel, equality: Mask, walls: Array) -> None:
        self._model = model
        self._walls = walls
        self._first = model.expanded(np.zeros(walls.shape[1] - 1))
        self.values, gradients, hessians = self._first
        change = np.linalg.norm(gradients, axis=1) + 0.01 * np.abs(hessians).max(axis=(1, 2))
        self.scale: Array = np.maximum(change, 1e-6 * np.append(0.0, np.abs(self.values[1:]))) + 1e-150
        """How much each output changes across the ball."""
        # An equality is two inequalities. One that the ball cannot reach is left out.
        reachable = equality | (self.values[1:] + 3 * change[1:] + np.abs(hessians[1:]).sum(axis=(1, 2)) > 0)
        self._rows = 1 + np.append(np.flatnonzero(reachable), np.flatnonzero(equality))
        self._factor = np.where(np.arange(len(self._rows)) < reachable.sum(), 1.0, -1.0) / self.scale[self._rows]
        self._inequality = ~equality[self._rows - 1]
        self._softness = np.append(np.full(len(self._rows), SOFTNESS), np.full(len(walls), SOFTNESS**2))
        self._damping = 0.0

    def solve(self, radius: float = 1.0, objective: float = 1.0) -> Step:
        count, rows, factor = len(self._rows), self._rows, self._factor
        z, multipliers, margin = np.zeros(self._walls.shape[1] - 1), np.zeros(count), np.zeros(count)
        values, gradients, hessians = self._first
        visited = []
        for iteration in range(ITERATIONS):
            c, normals = factor * values[rows] + margin, factor[:, None] * gradients[rows]
            curvature = objective * hessians[0] / self.scale[0]
            if count:
                curvature = curvature + ((multipliers * factor) @ hessians[rows].reshape(count, -1)).reshape(
                    curvature.shape
                )
            # Penalising departures from the active constraints makes the programme convex without moving its solution.
            active = AUGMENT * (multipliers > 0) * np.abs(curvature).max()
            hessian = curvature + (normals.T * active) @ normals
            gradient = objective * gradients[0] / self.scale[0] + (active * np.clip(c, -1e-3, 1e-3) * 0) @ normals
            move, multipliers = self._newton(z, gradient, hessian, c, normals, radius)
            multipliers = np.maximum(multipliers + active * (normals @ move), 0.0) * (multipliers > 0)
            z = z + move
            short = move @ move < CONVERGED**2 * (z @ z)
            if iteration == ITERATIONS - 1 or (short and iteration > 1):
                visited.append((z, self._model.values(z[None])[0]))
                break
            values, gradients, hessians = self._model.expanded(z)
            visited.append((z, values))
            if iteration == 1 and self._inequality.any():
                margin = self._margin(z, values, multipliers)
        points, predicted = map(np.array, zip(*visited, strict=True))
        excess = np.maximum(factor * predicted[:, rows] + margin, 0.0).sum(axis=1)
        best = np.argmin(objective * predicted[:, 0] / self.scale[0] + (1 + 10 * multipliers.max(initial=0.0)) * excess)
        z, values = points[best], predicted[best]
        if not count and values[0] > self.values[0]:
            trials = np.outer([0.5, 0.25, 0.1], points[0])
            predicted = self._model.values(trials)
            z, values = trials[predicted[:, 0].argmin()], predicted[predicted[:, 0].argmin()]
        restoring = multipliers.max(initial=0.0) * SOFTNESS > 1e-4
        signed = np.bincount(rows, multipliers * factor * self.scale[0] * (not restoring), len(values))[1:]
        return Step(z, values, signed, 0 * curvature if restoring else curvature)

    def _margin(self, z: Array, values: Array, multipliers: Array) -> Array:
        """Tighten each inequality by its likely error, so that the step lands on the feasible side, but not so much
        that most of the gain is lost."""
        errors = self._model.errors(z)[self._rows] * self._factor
        margin = np.minimum(MARGIN * errors, MOST_MARGIN * np.linalg.norm(z)) * self._inequality
        gain = (self.values[0] - values[0]) / self.scale[0] + multipliers @ np.maximum(
            self._factor * self.values[self._rows], 0.0
        )
        cost = multipliers @ margin
        if cost > MARGIN_COST * gain > 0:
            margin *= MARGIN_COST * gain / cost
        return margin + 3 * SOFTNESS * np.minimum(multipliers, 100.0) * self._inequality

    def _newton(
        self, z: Array, gradient: Array, hessian: Array, c: Array, normals: Array, radius: float
    ) -> tuple[Array, Array]:
        """The programme's solution, with |z + move|² penalised just enough to end near or inside the ball."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
        curvatures = np.maximum(np.abs(curvatures) * np.where(curvatures < 0, 0.1, 1.0), FLATTEST)
        walls = self._walls
        normals, limits = (
            np.concatenate([normals, walls[:, :-1]]) @ axes,
            np.append(-c, walls[:, -1] - walls[:, :-1] @ z),
        )
        gradient, z = gradient @ axes, z @ axes
        damping, low, high = self._damping, 0.0, np.inf
        for _ in range(20):
            root = 1 / np.sqrt(curvatures + damping)
            move, multipliers = -(gradient + damping * z) * root**2, limits[:0]
            if len(limits):
                w, multipliers = least_distance(normals * root, limits - normals @ move, self._softness)
                move = move + root * w
            end = z + move
            size = float(np.sqrt(end @ end)) / radius
            if size <= 1.05 and (size >= 0.9 or damping == 0):
                break
            low, high = (damping, high) if size > 1 else (low, damping)
            if high < 1.1 * low:
                break
            stiffness = size**2 * radius**2 / (end**2 @ root**2)
            guess = damping + (size / 0.97 - 1) * stiffness  # Newton's method on 1/size (Moré and Sorensen, 1983).
            if len(limits) and size > 1:
                guess = max(guess, damping * 10 * (1 + min(damping, 10.0)))
            if low < guess < high and not (len(limits) and low and high < np.inf):
                damping = guess
            else:
                damping = (
                    np.sqrt(low * high)
                    if low
                    else (high / 10 if high > 0.01 else 0.0) * (guess > -high or len(limits) > 0)
                )
        self._damping = damping
        if size > 1.05:
            move = end / size - z
        return axes @ move, multipliers[: len(c)]
