"""A direct test of whether the objective has a kink, which the bundle search must pass before it takes over.

A model that has too few points, or whose region spans ripples, errs just as it would at a kink. Along one line, four
points tell them apart, whatever the number of variables.
"""

import numpy as np

from madsopt.arrays import Array, Indices
from madsopt.mads.coroutines import Steps
from madsopt.mads.state import State
from madsopt.problem.proposer import Purpose

INSET = 0.03
"""The slope at each end of the line is a difference quotient over this share of the way to its middle."""
KINKED, PARABOLIC = 0.12, 0.08
"""How near the height of the middle must be to that of a kink, and to that of a parabola."""
STRAIGHT = 0.02
"""A line that bends by less than this share of the model's error shows no curvature that could explain that error."""
LONGEST = 0.1
"""In units. While a descent takes longer steps than this, no kink is holding it up, and a test would only delay it."""
SHORTER = 3.0
"""After a test has failed, the next waits for a step this many times shorter; after a clear parabola, the square."""
NEW_BASIN = 3e-3
"""In units. In another basin, a step of less than this may be tested again."""
MANY_VARIABLES = 8
"""From here on a cut costs so much that a second line must agree. One in ten looks kinked by chance among ripples."""


def middle_height(f: Array) -> float:
    """From values at -1, -1 + INSET, 1 - INSET and 1, less that at 0: the height of that between tangent and chord.

    A parabola lies half way from where the tangents at its ends meet up to its chord. With one kink, anywhere, the
    middle lies on a tangent, at the height 0.
    """
    tangent = max(f[0] + (f[1] - f[0]) / INSET, f[3] + (f[2] - f[3]) / INSET)
    return float(-tangent / ((f[0] + f[3]) / 2 - tangent))


class KinkTest:
    def __init__(self, state: State, origin: str, variables: Indices) -> None:
        self._state, self._origin, self._variables = state, origin, variables
        self.passed = False
        self._longest = LONGEST

    def is_due(self, length: float) -> bool:
        return not self.passed and length < self._longest

    def reopen(self) -> None:
        """In another basin."""
        self._longest = max(self._longest, NEW_BASIN)

    def run(self, centre: int, length: float, error: float) -> Steps[None]:
        """Along random lines through the centre, as long each way as a step at whose end the model had this error."""
        state, archive, space = self._state, self._state.archive, self._state.space
        self._longest = length / SHORTER
        u, direction = archive.u[centre].copy(), np.zeros(space.n)
        for _ in range(1 + (len(self._variables) >= MANY_VARIABLES)):
            direction[self._variables] = state.rng.standard_normal(len(self._variables))
            direction *= length / np.linalg.norm(direction)
            direction[np.minimum(u - space.lower, space.upper - u) < np.abs(direction)] = 0.0
            points = u + np.outer([-1, INSET - 1, 1 - INSET, 1], direction)
            rows = yield state.request(points, self._origin, centre=centre, purpose=Purpose.DIFFERENCE)
            if not (archive.usable[rows].all() and direction.any()):
                return
            f = archive.f[rows] - archive.f[centre]
            height = middle_height(f)
            if not (abs(height) < KINKED or abs(f[0] + f[3]) / 2 < STRAIGHT * error):
                self._longest /= SHORTER if abs(height - 0.5) < PARABOLIC else 1.0
                return
        self.passed = True
