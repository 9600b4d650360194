"""The simplex method of Nelder and Mead (1965), with the coefficients of Gao and Han (2012)."""

import numpy as np

from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps
from madsopt.searches.local.descent import Descent
from madsopt.searches.search import Sequential

APPETITE = 20.0


class NelderMead(Sequential):
    """It only compares values, so steps, kinks and failures do not mislead it."""

    name = "Nelder-Mead search"

    def __init__(self, state: State, guide: Descent) -> None:
        self._state = state
        self._guide = guide
        self._simplex: list[int] = []

    def _appetite(self) -> float:
        return 1 + APPETITE * self._guide.texture.roughness**2

    def _step(self) -> Steps[None]:
        state, merit, u = self._state, self._state.merit, self._state.history.u
        leader = merit.leader
        assert leader is not None
        if self._simplex and leader not in self._simplex:
            self._adopt(leader)
        if not self._simplex:
            yield from self._restart(leader)
            return
        simplex = self._simplex = [self._simplex[i] for i in np.argsort(merit.at(self._simplex), kind="stable")]
        values, n = merit.at(simplex), max(len(simplex) - 1, 2)
        vertices = u[leader] + state.space.offsets(u[simplex], u[leader])
        centroid = vertices[:-1].mean(axis=0)

        def probe(factor: float) -> Steps[tuple[float, int]]:
            [row] = yield Request((centroid + factor * (centroid - vertices[-1]))[None], self.name)
            return float(merit.at(row)), row

        best = yield from probe(1.0)
        if best[0] < values[0]:
            best = min(best, (yield from probe(1 + 2 / n)))
        elif best[0] >= values[-2]:
            contraction = 0.75 - 1 / (2 * n)
            best = min(best, (yield from probe(contraction if best[0] < values[-1] else -contraction)))
        if best[0] < values[-1] and best[1] not in simplex:
            simplex[-1] = best[1]
        else:
            simplex[1:] = yield Request(vertices[0] + (1 - 1 / n) * (vertices[1:] - vertices[0]), self.name)
        if len(set(simplex)) < len(simplex) or not values[-1] - values[0] > state.negligible:
            self._simplex = []

    def _adopt(self, leader: int) -> None:
        """Take in a better point that another search has found nearby; for one far away, start again."""
        u, simplex = self._state.history.u, self._simplex
        offsets = np.abs(self._state.space.offsets(u[simplex], u[leader]))
        if (offsets.min(axis=0) > 3 * np.ptp(u[simplex], axis=0)).any():
            self._simplex = []
        else:
            simplex[int(np.argmin(offsets.sum(axis=1)))] = leader

    def _restart(self, leader: int) -> Steps[None]:
        state, guide = self._state, self._guide.region
        centre, n = state.history.u[leader], len(guide.variables)
        z = np.eye(n) * state.rng.choice([-1.0, 1.0], n) * max(3.0, 10 ** state.rng.uniform(-3, 0) / guide.reach.max())
        steps = guide.points(z, centre) - centre
        steps = np.where(np.abs(state.space.allowed(centre + steps) - centre) < np.abs(steps) / 2, -steps, steps)
        self._simplex = [leader, *(yield Request(centre + steps, self.name))]
