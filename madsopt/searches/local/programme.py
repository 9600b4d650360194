"""Convex quadratic programmes with soft constraints, in a few dozen microseconds."""

import numpy as np
from scipy.optimize import nnls

from madsopt.problem.arrays import Array


def least_distance(normals: Array, limits: Array, softness: Array) -> tuple[Array, Array]:
    """Minimise |w|²/2 + Σ t²/(2 softness) subject to normals·w <= limits + t. Returns w and the multipliers.

    It is the dual of a non-negative least-squares problem (Lawson and Hanson, 1974, chapter 23).
    """
    count, n = normals.shape
    if not count or limits.min() >= 0:
        return np.zeros(n), np.zeros(count)
    length = np.sqrt(np.einsum("ij,ij->i", normals, normals) + softness)
    size = -(limits / length).min()
    matrix = np.concatenate([normals.T, np.diag(np.sqrt(softness)), limits[None] / size]) / length
    target = np.zeros(len(matrix))
    target[-1] = -1.0
    try:
        dual, residual = nnls(matrix, target)
    except (RuntimeError, ValueError):  # It cycled, or the data overflowed.
        return np.zeros(n), np.zeros(count)
    multipliers = dual * (size / max(residual**2, 1e-30)) / length
    return -multipliers @ normals, multipliers
