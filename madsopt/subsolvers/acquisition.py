"""Acquisition functions: the expected improvement of one objective, and the hypervolume improvement of several.

The hypervolume is the volume that a set of points dominates, below a reference point. All objectives are minimised.
"""

import math

import numpy as np
from scipy.special import erfcx

from madsopt.arrays import Array

MAX_EXACT = 4
"""With more objectives there are too many boxes, so the volume is estimated."""
RAYS = 500
"""The relative error of an estimate falls as one over their root, and its cost grows with their number."""


def log_expected_improvement(gain: Array, sigma: Array) -> Array:
    """ln E[max(G, 0)] for G ~ N(gain, sigma²): Jones et al. (1998), eq. 15, with the normal density taken out.

    With t = gain / sigma, it is sigma·φ(t)·(1 + t·Φ(t)/φ(t)), and the last factor tends to 1/t² far below zero.
    """
    t = np.minimum(gain / sigma, 20.0)
    factor = np.where(t > -1e4, 1 + t * math.sqrt(math.pi / 2) * erfcx(-t / math.sqrt(2)), 1 / t**2)
    return np.where(t < 20, np.log(sigma) - t**2 / 2 - math.log(2 * math.pi) / 2 + np.log(factor), np.log(gain))


class ExactHypervolume:
    """Each local upper bound (corner) gives a dominated and an open box (Lacour, Klamroth and Fonseca, 2017)."""

    def __init__(self, objectives: int) -> None:
        self._corners = np.full((1, objectives), np.inf)
        self._defining = np.where(np.eye(objectives, dtype=bool), np.inf, -np.inf)[None]
        """For each corner and objective, the point that keeps the corner from going further that way."""
        self._lower = -self._corners

    def add(self, point: Array) -> None:
        m = len(point)
        cut = (point < self._corners).all(axis=1)
        others = np.where(np.eye(m, dtype=bool), -np.inf, self._defining[cut]).max(axis=1)
        which, j = np.nonzero(point >= others)
        corners, defining, each = self._corners[cut][which], self._defining[cut][which], np.arange(len(j))
        corners[each, j], defining[each, j] = point[j], point
        self._corners = np.concatenate([self._corners[~cut], corners])
        self._defining = np.concatenate([self._defining[~cut], defining])
        self._lower = np.where(np.tri(m, dtype=bool), -np.inf, self._defining).max(axis=1)

    def volume(self, reference: Array) -> float:
        sides = np.minimum(self._corners, reference)
        sides[:, 0] = reference[0] - sides[:, 0]
        sides[:, 1:] -= self._lower[:, 1:]
        return float(np.maximum(sides[(sides > 0).all(axis=1)], 0.0).prod(axis=1).sum())

    def improvements(self, points: Array, references: Array) -> Array:
        """What each of the points (k, m) would add, below its own reference (k, m)."""
        open_to_any = (points.min(axis=0) < self._corners).all(axis=1)
        lower, upper = self._lower[open_to_any], self._corners[open_to_any]
        volumes = np.ones((len(points), len(upper)))
        for j in range(points.shape[1]):
            side = np.minimum(upper[:, j], references[:, [j]]) - np.maximum(lower[:, j], points[:, [j]])
            volumes *= np.maximum(side, 0.0)
        gains: Array = volumes.sum(axis=1)
        return gains


class ApproximateHypervolume:
    """An estimate, from how far fixed rays from the reference run inside the volume (Deng and Zhang, 2019)."""

    def __init__(self, objectives: int) -> None:
        rays = np.abs(np.random.default_rng(0).standard_normal((RAYS, objectives)))
        self._rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        self._orthant = math.pi ** (objectives / 2) / math.gamma(objectives / 2 + 1) / 2**objectives
        self._points = np.empty((0, objectives))

    def add(self, point: Array) -> None:
        self._points = np.vstack([self._points[~(point <= self._points).all(axis=1)], point])

    def volume(self, reference: Array) -> float:
        return float(self._shares(self._points, reference).max(axis=0, initial=0.0).sum())

    def improvements(self, points: Array, references: Array) -> Array:
        reference = np.median(references, axis=0)  # One for each point would cost as many times more.
        reached = self._shares(self._points, reference).max(axis=0, initial=0.0)
        gains: Array = np.maximum(self._shares(points, reference) - reached, 0.0).sum(axis=1)
        return gains

    def _shares(self, points: Array, reference: Array) -> Array:
        """Each point's volume, ray by ray."""
        span = reference - self._points.min(axis=0, initial=np.inf)
        span = np.where(span > 0, span, 1.0)
        lengths = np.full((len(points), RAYS), np.inf)
        for depth, ray in zip(np.maximum((reference - points) / span, 0.0).T, self._rays.T, strict=True):
            np.minimum(lengths, depth[:, None] / ray, out=lengths)
        shares: Array = lengths ** len(span) * (self._orthant * span.prod() / RAYS)
        return shares


def new_hypervolume(objectives: int) -> ExactHypervolume | ApproximateHypervolume:
    return ExactHypervolume(objectives) if objectives <= MAX_EXACT else ApproximateHypervolume(objectives)


REFERENCE_OFFSET = 0.1
"""The reported hypervolume's reference lies this share of the front's extent beyond its worst values, as is usual."""


def default_reference(worst: Array, extent: Array) -> Array:
    return worst + REFERENCE_OFFSET * extent
