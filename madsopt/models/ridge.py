"""Models that are a penalised least-squares fit of some basis."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import qr, solve_triangular

from madsopt.models.data import Data, NotReady, Points
from madsopt.models.surrogate import Surrogate
from madsopt.problem.arrays import Array
from madsopt.settings.definition import Definition

RESCUE = 0.001
"""The penalty on every term when the data leave some combination of them undetermined."""
DEPENDENT = 1e-12
"""A term is a combination of those before it if less than this share of it is new."""


class RidgeModel(Surrogate):
    """Minimises |H a - z|² + a' diag(penalty) a for all outputs with one QR, which does not square the condition."""

    def __init__(self, data: Data, definition: Definition) -> None:
        super().__init__(data, definition)
        self._design = self._basis(data.points)
        penalty = self._penalty(self._design.shape[1])
        if not self._solve(penalty) and not self._solve(np.maximum(penalty, RESCUE)):
            raise NotReady("its terms are too nearly dependent on these points; raise RIDGE")
        self.fitted = self._design @ self._coefficients

    @abstractmethod
    def _basis(self, points: Points) -> Array:
        """(k, q)."""

    def _penalty(self, terms: int) -> Array:
        return np.full(terms, self.definition.ridge)

    def _solve(self, penalty: Array) -> bool:
        p, q = self._design.shape
        stacked = np.zeros((p + q, q + self.data.m), order="F")
        stacked[:p, :q], stacked[:p, q:] = self._design, self.data.z
        np.fill_diagonal(stacked[p:, :q], np.sqrt(penalty))
        lengths = np.linalg.norm(stacked[:, :q], axis=0)
        triangle = qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1][:q]
        self._factor = triangle[:, :q]
        if not (np.abs(self._factor.diagonal()) > DEPENDENT * lengths).all():
            return False
        self._coefficients: Array = solve_triangular(self._factor, triangle[:, q:], check_finite=False)
        return True

    def mean(self, points: Points) -> Array:
        return self._basis(points) @ self._coefficients

    def _leave_one_out(self) -> Array:
        leverage = (solve_triangular(self._factor, self._design.T, trans="T", check_finite=False) ** 2).sum(axis=0)
        return np.asarray(self.data.z - (self.data.z - self.fitted) / (1 - leverage[:, None]))

    def details(self) -> list[str]:
        return [f"{len(self._coefficients)} terms"]
