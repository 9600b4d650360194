"""Weighted sums of models: ENSEMBLE, and ENSEMBLE_STAT, whose uncertainty is their disagreement."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy.special import expit

from madsopt.models.data import EPSILON, Data, NotReady, Points
from madsopt.models.surrogate import Forecast, Surrogate
from madsopt.problem.arrays import Array
from madsopt.settings.definition import Definition

FLAT = 1e-12
"""A member that changes by less than this over a step does not change."""


class Ensemble(Surrogate):
    """``weights`` is (size of the preset, m), with columns that sum to 1. ``members`` has those that are ready."""

    def __init__(self, data: Data, definition: Definition, members: Mapping[int, Surrogate], weights: Array) -> None:
        super().__init__(data, definition)
        self.weights = weights
        self.members = {k: member for k, member in members.items() if weights[k].any()}
        self._shares = weights[list(self.members), None, :]

    def _each(self, values: Callable[[Surrogate], Array]) -> Array:
        return np.array([values(member) for member in self.members.values()])

    def _blend(self, values: Array) -> Array:
        """(members, k, m) to (k, m). What a member says of an output in which it has no share may be NaN."""
        return np.asarray((self._shares * values).sum(axis=0, where=self._shares > 0))

    def mean(self, points: Points) -> Array:
        return self._blend(self._each(lambda member: member.mean(points)))

    @cached_property
    def fitted(self) -> Array:
        return self._blend(self._each(lambda member: member.fitted))

    def _leave_one_out(self) -> Array:
        return self._blend(self._each(lambda member: member.left_out))

    def sigma(self, points: Points) -> Array:
        return self.forecast(points).sigma

    def forecast(self, points: Points) -> Forecast:
        """That of the mixture of the members."""
        forecasts = [member.forecast(points) for member in self.members.values()]
        means, sigmas, improvements, chances = (np.array(part) for part in zip(*forecasts, strict=True))
        mean = self._blend(means)
        sigma = np.sqrt(self._blend(sigmas**2 + (means - mean) ** 2))
        return Forecast(mean, sigma, self._blend(improvements[:, :, None])[:, 0], self._blend(chances))

    def refit(self, data: Data) -> Surrogate:
        """With the same weights, so that only the members in use are fitted."""
        members = {k: member.refit(data) for k, member in self.members.items()}
        return type(self)(data, self.definition, members, self.weights)

    def details(self) -> list[str]:
        return [
            f"weight {' '.join(f'{weight:.3g}' for weight in self.weights[k])}: {member.definition}"
            for k, member in self.members.items()
        ]


class StatisticalEnsemble(Ensemble):
    """Audet, Le Digabel and Saltet (2022): unsure where members differ on the way down, or on what is feasible."""

    def forecast(self, points: Points) -> Forecast:
        first, second = np.triu_indices(len(self.members), 1)
        pair_weights = self._shares[first] * self._shares[second]
        means = self._each(lambda member: member.mean(points))
        slack = (self.data.outputs.zero - means)[:, :, 1:]
        if self.definition.uncertainty == "SMOOTH":
            slopes = self._slopes(points)
            objective = (1 - (slopes[first] * slopes[second]).sum(axis=2)) / 2
            constraints = expit(-slack[first] * slack[second])
        else:
            descents = self._descents(points, means[:, :, :1])
            objective = (descents[first] != descents[second]).sum(axis=2) / max(descents.shape[2], 1)
            constraints = (slack[first] >= 0) != (slack[second] >= 0)
        disagreement = np.concatenate([np.maximum(objective, 0)[:, :, None], constraints], axis=2)
        sigma = self.definition.sigma_mult * (pair_weights * disagreement).sum(axis=0) / pair_weights.sum(axis=0)
        return self._with_sigmoids(self._blend(means), sigma)

    def _with_sigmoids(self, mean: Array, sigma: Array) -> Forecast:
        gain = self.data.thresholds - mean
        u = gain / np.maximum(sigma, EPSILON)
        steepness = np.r_[self.definition.lambda_pi, np.full(self.data.m - 1, self.definition.lambda_p)]
        chance = np.where((sigma < EPSILON) | np.isinf(gain), gain > 0, expit(steepness * u))
        improvement = gain[:, 0] * expit(u[:, 0]) + sigma[:, 0] * np.exp(-(u[:, 0] ** 2) / 2)
        return Forecast(mean, sigma, np.maximum(improvement, 0), chance)

    def _slopes(self, points: Points) -> Array:
        """(members, k, n): the direction of each member's simplex gradient, or 0 where it is flat."""
        n = self.data.n_varying
        corners = np.eye(n) - (1 + 1 / math.sqrt(n + 1)) / max(n, 1)
        simplex = np.vstack([corners, np.full(n, 1 / math.sqrt(2 * n + 2))])
        values = self._objectives_around(points, simplex)
        rises = values[:, :, :-1] - values[:, :, -1:]
        slopes = np.where(np.abs(rises) < FLAT, 0, rises) @ np.linalg.inv(simplex[:-1] - simplex[-1]).T
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
        return np.asarray(slopes / np.where(lengths > 0, lengths, 1))

    def _descents(self, points: Points, here: Array) -> Array:
        """(members, k, 2n): along which coordinate steps each member falls."""
        identity = np.eye(self.data.n_varying)
        return np.asarray(self._objectives_around(points, np.vstack([identity, -identity])) < here - FLAT)

    def _objectives_around(self, points: Points, steps: Array) -> Array:
        """(members, k, steps). Members that have no share in the objective are not asked."""
        k, n = points.x.shape
        moves = np.zeros((len(steps), n))
        moves[:, self.data.inputs.varying] = self.definition.size_param * steps
        around = Points(self.data, (points.x[:, None, :] + moves).reshape(k * len(steps), n))
        values = np.zeros((len(self.members), k, len(steps)))
        for row, (number, member) in enumerate(self.members.items()):
            if self.weights[number, 0]:
                values[row] = member.mean(around)[:, 0].reshape(k, len(steps))
        return values


def ensemble(data: Data, definition: Definition, members: Mapping[int, Surrogate], weights: Array) -> Ensemble:
    if definition.type == "ENSEMBLE":
        return Ensemble(data, definition, members, weights)
    if ((weights > 0).sum(axis=0) < 2).any():
        raise NotReady(f"WEIGHT {definition.weight} leaves it only one member for some output; use SELECT2 or WTA3")
    return StatisticalEnsemble(data, definition, members, weights)
