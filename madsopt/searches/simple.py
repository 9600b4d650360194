"""The searches that need no model and no memory."""

import numpy as np

from madsopt.mads.space import REACH, latin_hypercube
from madsopt.mads.state import State
from madsopt.mads.steps import Request, Steps


class Speculative:
    """After a poll has succeeded, go further the same way, for as long as that succeeds too."""

    name = "speculative search"

    def __init__(self, state: State) -> None:
        self._state = state

    def step(self) -> Steps[None]:
        state, options = self._state, self._state.settings.searches
        if state.last_success is None or state.history.origins[state.last_success] not in ("poll", self.name):
            return
        factors = options.speculative_search_base_factor * np.arange(1, options.speculative_search_max + 1) - 1
        move = np.where(state.space.categorical, 0.0, state.last_move)
        yield Request(
            state.history.u[state.last_success] + np.outer(factors, move), self.name, True, state.last_success
        )


class LatinHypercube:
    name = "Latin hypercube"

    def __init__(self, state: State, count: int) -> None:
        self._state = state
        self._count = count

    def step(self) -> Steps[None]:
        state = self._state
        centre = state.history.u[state.centres[0]] if state.centres else state.space.origin
        yield Request(latin_hypercube(self._count, *state.space.box(centre, REACH), state.rng), self.name, True)


class Opening:
    """Work for free workers while no search has anything to go on: a step along each axis, then random points."""

    name = "opening"

    def __init__(self, state: State) -> None:
        self._state = state
        self._axes = iter(np.flatnonzero(~state.space.categorical))

    def step(self) -> Steps[None]:
        state, space = self._state, self._state.space
        centre = state.history.u[state.centres[0]] if state.centres else space.origin
        if (axis := next(self._axes, None)) is not None:
            point = centre + (np.arange(space.n) == axis) * (1.0 if centre[axis] + 1 <= space.upper[axis] else -1.0)
        else:
            point = centre + state.rng.random() * (space.uniform(centre, 1, state.rng)[0] - centre) * ~space.categorical
        yield Request(point[None], self.name)
