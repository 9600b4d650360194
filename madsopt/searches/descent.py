"""Trust-region descents on local models, and the search that descends from the incumbent."""

import numpy as np

from madsopt.arrays import Indices
from madsopt.mads.coroutines import Steps
from madsopt.mads.state import State
from madsopt.searches.interpolation import InterpolationModel
from madsopt.searches.kinks import KinkTest
from madsopt.searches.search import WEIGHT_CONVERGED, WEIGHT_LOCAL, Feedback, Landscape, Search
from madsopt.searches.trust_region import Goal, Iteration, Region, TrustRegion

# A descent.
INITIAL_RADIUS = 1.5
"""In units, unless the user has chosen the first frame. A first model that spans more sees past small ripples."""
MAX_SMALL_STEPS = 2
"""It has converged when this many steps in a row promise a negligible gain. One may be a poor model's."""
MIN_REACH = 1e-11
"""In units. Below this, rounding spoils the differences between points."""

# The descent from the incumbent.
MISS = 0.15
"""A prediction that is out by more than this share of its gain is evidence of a kink, if the model suggests one."""
MIN_CELLS = 100.0
"""A step of fewer cells of the mesh loses its second digit to rounding, so it asks for a finer one."""
HANDOVER = 7
"""Its weight falls as (1 - nonsmoothness) to this power, so that the bundle search leads from about 0.35 on."""
NOISY_MISS = 0.5
"""A step that fails amid noise counts as this share of a miss, since the noise may have hidden a true gain."""
REOPENING = (0.01, 3.0)
"""Once converged, it draws a log-uniform radius between these multiples of the first, to see past noise or plateaus."""


class Descent:
    """A trust region whose centre moves to each better point of its own."""

    def __init__(
        self, state: State, origin: str, variables: Indices, centre: int, radius: float, goal: Goal | None = None
    ) -> None:
        self._state, self._origin, self._model = state, origin, InterpolationModel(state)
        self.centre, self.goal = centre, goal or Goal(state)
        self.region = Region(state.space, variables, radius, logarithmic=True)
        self._trust_region = TrustRegion(state, origin, self._model, self.region)
        self.predicted_gain = np.inf
        """Of the latest step."""
        self.small_steps = 0
        """In a row."""
        self.workers, self._iterating = 0, False

    @property
    def converged(self) -> bool:
        return bool(self.small_steps >= MAX_SMALL_STEPS or not MIN_REACH < self.region.reach.max() < np.inf)

    def step(self) -> Steps[Iteration | None]:
        """While one iteration is running, other workers take parallel steps, which leave the region as it is."""
        state, centre, iteration, row = self._state, self.centre, None, None
        self.workers += 1
        try:
            if self._iterating:
                point = self._model.parallel_step(self.region, centre, self.goal)
                [row] = yield state.request(point, self._origin, centre=centre)
            else:
                iteration = yield from self._iterate()
                row = iteration.row if iteration else None
        finally:
            self.workers -= 1
        if row is not None and row != self.centre:
            gain = self.goal.gain(self.centre, row)
            if gain > 0 or (gain == 0 and iteration and iteration.step.predicted_gain > state.merit.negligible):
                self.centre = row  # It moves along a plateau too.
        return iteration

    def _iterate(self) -> Steps[Iteration | None]:
        state, centre, self._iterating = self._state, self.centre, True
        try:
            iteration = yield from self._trust_region.iterate(centre, [self.goal])
        finally:
            self._iterating = False
        if iteration and iteration.step.goal:
            self.predicted_gain = iteration.step.predicted_gain
            least = 0.0 if state.archive.h[centre] > state.outputs.h_min else state.merit.negligible
            self.small_steps = 0 if self.predicted_gain > least else self.small_steps + 1
        return iteration


class TrustRegionSearch(Search):
    """Descends from the incumbent in some of the variables, and follows when another search moves it.

    Users know it by NOMAD's name, the quadratic search, though its models add a spline to the quadratic.
    """

    def __init__(self, state: State, variables: Indices) -> None:
        super().__init__(state)
        self._on_grid, options = bool(state.space.granular[variables].any()), state.settings.mads
        self.name = "integer search" if self._on_grid else "quadratic search"
        chosen = options.initial_frame_size is not None or options.initial_mesh_size is not None
        self._descent = Descent(state, self.name, variables, -1, 1.0 if chosen else INITIAL_RADIUS)
        self.region = self._descent.region
        self._kink_test = KinkTest(state, self.name, variables)
        self._kinks_matter = bool({"BUNDLE_SEARCH", "NM_SEARCH"} & state.settings.searches_on)
        self._reopened = False
        """Whether it has converged here before."""
        self._misses = 0.0
        """Since the last gain. On a grid or amid noise the region cannot shrink, so nothing else would end them."""

    @property
    def predicted_gain(self) -> float:
        return self._descent.predicted_gain

    def allocation_weight(self, landscape: Landscape) -> float:
        """It fades sharply once more points are running than a model takes, or it has had n + 1 misses."""
        self._follow()
        if self._descent.converged or self._reopened:
            return WEIGHT_CONVERGED
        n = len(self.region.variables)
        crowding, missing = self._descent.workers / ((n + 1) * (n + 2) / 2 + 2), self._misses / (n + 1)
        smoothness = 1.0 if self._on_grid else 1 - landscape.nonsmoothness
        return WEIGHT_CONVERGED + WEIGHT_LOCAL * smoothness**HANDOVER / (1 + crowding**6 + missing**6)

    def step(self) -> Steps[Feedback | None]:
        state, descent = self._state, self._descent
        self._follow()
        if descent.converged and not descent.workers:
            self.region.radius = INITIAL_RADIUS * float(np.exp(state.rng.uniform(*np.log(REOPENING))))
            self.region.relax()
            descent.small_steps, self._reopened = 0, True
        centre, reach = descent.centre, self.region.reach
        iteration = yield from descent.step()
        miss = 1.0 if self._on_grid else NOISY_MISS * bool(iteration and iteration.step.below_noise)
        self._misses = (self._misses + miss) * (descent.centre == centre)
        if iteration is None or (predicted := iteration.step.predicted) is None:
            return None
        (step, row, gain), kink, confirmed = iteration, None, None
        self._reopened &= not gain > 10 * state.merit.negligible
        if self._on_grid:
            return Feedback(descent.goal.weights)
        if row is not None and step.kinked is not None and abs(gain) > 0:
            error = float(abs(state.archive.f[row] - predicted[0]))
            length = float(np.linalg.norm(state.space.offsets(state.archive.u[row], state.archive.u[centre])))
            kink = step.kinked and error > MISS * step.predicted_gain
            # A formula's model suspects only its parts, and the test would see the formula's own kinks too.
            if not (state.archive.composition and 0 in state.archive.composition.outer):
                if kink and self._kinks_matter and self._kink_test.is_due(length):
                    yield from self._kink_test.run(centre, length, error)
                    confirmed = self._kink_test.passed or None
                kink &= self._kink_test.passed
        lengths = np.full(state.space.n, np.inf)
        lengths[self.region.variables] = reach * step.size
        coarse = abs(step.predicted_gain) > state.merit.negligible and state.mesh.is_coarse_for(lengths, MIN_CELLS)
        # A predicted loss that is far above what rounding costs is the model's fault, and no mesh would mend it.
        coarse |= step.rounding_cost > max(step.predicted_gain, -step.predicted_gain / 3, state.merit.negligible)
        return Feedback(descent.goal.weights, kink_in_model=kink, kink_in_slopes=confirmed, needs_finer_mesh=coarse)

    def _follow(self) -> None:
        """Move to the incumbent. If that is clearly better and outside the region, widen it to a quarter of the way."""
        state, descent, region, u = self._state, self._descent, self.region, self._state.archive.u
        old, new = descent.centre, state.incumbent
        if old == new or (old >= 0 and (gain := float(state.merit.at(old) - state.merit.at(new))) == 0):
            return
        descent.centre = new
        if old < 0 or not gain > state.merit.negligible:
            return
        z = region.in_slice(u, np.array([old]), u[new])[1]
        if len(z) and np.linalg.norm(z) <= 2:
            return
        region.radius = max(region.radius * max(1.0, float(np.linalg.norm(z)) / 4), 0.0 if len(z) else 0.1)
        descent.small_steps, descent.predicted_gain, self._reopened, self._misses = 0, np.inf, False, 0
        move = state.space.offsets(u[new], u[old])
        if np.abs(move).max() > 0.1:  # It may well be another basin.
            self._kink_test.reopen()
            region.relax()
            region.radius = min(max(region.radius, 0.03), float(np.linalg.norm(move)) / 4)
