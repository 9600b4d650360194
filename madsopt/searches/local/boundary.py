"""The edge of a region in which the simulator fails, or a yes/no constraint says no."""

import numpy as np

from madsopt.mads.history import History
from madsopt.problem.arrays import Array
from madsopt.searches.local.programme import least_distance
from madsopt.searches.local.region import Region
from madsopt.searches.local.sample import Sample

REACH = 4.0
"""The edge is taken to be flat within this many radii."""
DARING = 0.3
"""How far across the gap between good and bad points the wall is put."""
BLOCKED = 0.4
"""Steps meet walls once this share of the latest is blocked. Failures that strike at random seldom reach it."""


class Edges:
    """Notes how often steps are blocked, and gives walls for those to come."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._share = 0.0

    def blocks(self, row: int) -> bool:
        """Whether a step ended in a failure, or at a yes/no constraint that said no."""
        history = self._history
        blocked = bool(not history.sound[row] or ((history.y[row] > 0) & history.two_valued)[1:].any())
        self._share += 0.2 * (blocked - self._share)
        return blocked

    def walls(self, region: Region, centre: Array, sample: Sample) -> Array:
        """At most one for the failures, and one for each yes/no constraint."""
        if self._share <= BLOCKED:
            return np.empty((0, len(region.variables) + 1))
        failed = region.of_rows(self._history, self._history.working_set(sound=False)[::-1], centre)
        sides = [(sample.z, failed), *((sample.z[~no], sample.z[no]) for no in sample.refused.T)]
        return np.concatenate([separating_wall(good, bad) for good, bad in sides])


def separating_wall(good: Array, bad: Array) -> Array:
    """The plane of widest margin between near points, as a row [a, b] of a·z <= b; no row if no plane parts them."""
    n = good.shape[1]
    for reach in (4 * REACH, REACH, REACH / 2):
        inside, outside = (z[np.linalg.norm(z, axis=1) < reach][: 10 * n + 20] for z in (good, bad))
        if not len(inside) or not len(outside):
            break
        sign = np.append(np.ones(len(inside)), -np.ones(len(outside)))
        normals = sign[:, None] * np.column_stack([np.concatenate([inside, outside]), np.full(len(sign), 10 * reach)])
        normal = least_distance(normals, -np.ones(len(sign)), np.full(len(sign), 1e-10))[0][:n]
        normal /= np.linalg.norm(normal) + 1e-300
        low, high = (inside @ normal).max(), (outside @ normal).min()
        if low < high:
            return np.append(normal, low + DARING * (high - low))[None]
    return np.empty((0, n + 1))
