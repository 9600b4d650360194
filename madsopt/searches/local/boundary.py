"""The edge of a region in which the simulator fails, or a yes/no constraint says no."""

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.searches.local.programme import least_distance

REACH = 4.0
"""The edge is taken to be flat within this many radii."""
DARING = 0.3
"""How far across the gap between good and bad points the wall is put."""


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
