"""Where failures gather."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from madsopt.problem.arrays import Array, Mask

CLEAR = 20.0
"""The chi-squared that a split needs to be shown. It is high because the best of many splits is taken."""


@dataclass(frozen=True)
class Split:
    """The value of one variable that best parts failures from the rest."""

    variable: int
    value: float
    above: bool
    """Whether failures gather at and above the value, and not at and below it."""
    failures: int
    points: int
    """Like ``failures``, on that side."""
    chi_squared: float


def splits(x: Array, failed: Mask) -> list[Split]:
    """The best split of each variable that has one, clearest first."""
    if failed.all() or not failed.any():
        return []
    found = (_best_split(i, x[:, i], failed) for i in range(x.shape[1]) if np.ptp(x[:, i]) > 0)
    return sorted(found, key=lambda split: -split.chi_squared)


def _best_split(variable: int, x: Array, failed: Mask) -> Split:
    order = np.argsort(x)
    x, total, rate = x[order], len(x), failed.mean()
    below = np.flatnonzero(np.diff(x) > 0) + 1
    failures = np.cumsum(failed[order])[below - 1]
    surplus = failures - rate * below
    # With Yates's correction, without which one failure at the edge of a long run would pass for a cluster.
    excess = np.maximum(np.abs(surplus) - 0.5, 0.0)
    chi_squared = excess**2 * total / (rate * (1 - rate) * below * (total - below))
    chi_squared[np.where(surplus > 0, failures, failed.sum() - failures) < 3] = 0.0

    best = int(chi_squared.argmax())
    points, failing, score = int(below[best]), int(failures[best]), float(chi_squared[best])
    if surplus[best] > 0:
        return Split(variable, float(x[points - 1]), False, failing, points, score)
    return Split(variable, float(x[points]), True, int(failed.sum()) - failing, total - points, score)
