"""Where failures gather."""

from __future__ import annotations

from collections.abc import Iterator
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
    elsewhere: float
    """The share that failed on the other side."""
    chi_squared: float


def regions(x: Array, failed: Mask) -> Iterator[Split]:
    """Clear splits, each among the points that those before it left, so that no variable is blamed for another."""
    while (found := splits(x, failed)) and (best := found[0]).chi_squared >= CLEAR:
        yield best
        left = x[:, best.variable] < best.value if best.above else x[:, best.variable] > best.value
        x, failed = x[left], failed[left]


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
    points_above, failing_above = total - points, int(failed.sum()) - failing
    if surplus[best] > 0:
        return Split(variable, float(x[points - 1]), False, failing, points, failing_above / points_above, score)
    return Split(variable, float(x[points]), True, failing_above, points_above, failing / points, score)
