"""Polynomial response surfaces: PRS, PRS_EDGE and PRS_CAT."""

import math
from functools import cache, cached_property

import numpy as np

from madsopt.models.data import EPSILON, Data, NotReady, Points
from madsopt.models.ridge import RidgeModel
from madsopt.problem.arrays import Array, Indices
from madsopt.settings.definition import MOST_TERMS, Definition

MOST_CATEGORY_TERMS = 2000
"""Over all categories. More means that the first input is not a category at all."""


class Polynomial(RidgeModel):
    def __init__(self, data: Data, definition: Definition) -> None:
        _limit(math.comb(data.n_varying + definition.degree, definition.degree), MOST_TERMS)
        super().__init__(data, definition)

    def _basis(self, points: Points) -> Array:
        return monomials(points.varying, self.definition.degree)


class EdgePolynomial(RidgeModel):
    """May jump where an input is exactly 0."""

    def __init__(self, data: Data, definition: Definition) -> None:
        terms = math.comb(data.n_varying + definition.degree, definition.degree) + data.n_varying
        _limit(terms, MOST_TERMS)
        if definition.ridge == 0:
            data.require(terms + 1, "with RIDGE 0, it")
        super().__init__(data, definition)

    def _basis(self, points: Points) -> Array:
        return np.hstack([monomials(points.varying, self.definition.degree), points.zeros[:, self.data.inputs.varying]])


class CategoryPolynomial(RidgeModel):
    """One polynomial for each value of the first input. A value that was never seen gets the mean."""

    def __init__(self, data: Data, definition: Definition) -> None:
        terms = math.comb(int(data.inputs.varying[1:].sum()) + definition.degree, definition.degree)
        _limit(terms, MOST_TERMS // 2)
        categories = len(np.unique(data.x[:, 0]))
        if categories * terms > MOST_CATEGORY_TERMS:
            raise NotReady(f"the first input should be a category, but it takes {categories} values")
        if definition.ridge == 0:
            data.require(categories * terms + 1, "with RIDGE 0, it")
        super().__init__(data, definition)

    @cached_property
    def _categories(self) -> Array:
        return np.unique(self.data.x[:, 0])

    def _basis(self, points: Points) -> Array:
        member = np.abs(points.x[:, :1] - self._categories) < EPSILON
        terms = monomials(points.x[:, 1:][:, self.data.inputs.varying[1:]], self.definition.degree)
        return np.asarray(
            (member[:, :, None] * terms[:, None, :]).reshape(len(terms), member.shape[1] * terms.shape[1])
        )


def monomials(x: Array, degree: int) -> Array:
    """For each row, those up to this degree: 1, then x0, x1, ..., then x0², x0·x1, ..., x1², and so on."""
    levels, rows = [np.ones((1, len(x)))], np.ascontiguousarray(x.T)  # Whole rows are quick to pick.
    for parents, variables in _growth(len(rows), degree):
        levels.append(levels[-1].take(parents, axis=0) * rows.take(variables, axis=0))
    return np.concatenate(levels).T


@cache
def _growth(n: int, degree: int) -> list[tuple[Indices, Indices]]:
    """For each degree, the monomial one degree lower and the variable whose product each monomial is."""
    steps, last = [], np.zeros(1, dtype=np.intp)
    for _ in range(degree):
        parents, last = np.nonzero(np.arange(n) >= last[:, None])
        steps.append((parents, last))
    return steps


def _limit(terms: int, most: int) -> None:
    if terms > most:
        raise NotReady(f"the polynomial would have more than {most} terms; lower DEGREE")
