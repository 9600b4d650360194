"""The evaluations of a saved run, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.arrays import Array, Indices, Mask

SPREAD_POINTS = 200
SAME_PLACE = 1e-3
"""Points closer than this, as a share of the range explored, say the same about the problem as a whole."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A row for each evaluation by the true simulator. A failure has NaN for its values."""

    spent: Indices
    """How much of the budget had been used."""
    x: Array
    values: Array
    failed: Mask
    feasible: Mask

    @classmethod
    def of(cls, run: SavedRun) -> Sample:
        outputs = run.problem.outputs
        steps = [step for step in run.progress if not step.evaluation.trial.cheap] or list(run.progress)
        results = [step.evaluation.values for step in steps]
        failed = np.array([result is None for result in results], dtype=bool)
        values = np.full((len(steps), len(outputs)), np.nan)
        values[~failed] = np.reshape([result for result in results if result is not None], (-1, len(outputs)))
        return cls(
            np.array([step.counts.spent for step in steps], dtype=np.intp),
            np.reshape([step.evaluation.trial.x for step in steps], (-1, len(run.problem.variables))),
            values,
            failed,
            ~failed & (outputs.violation(outputs.constraints(values)) <= outputs.h_min),
        )


def well_spread(x: Array) -> Indices:
    """Rows chosen one by one, each the farthest from those before. Most of a run's points crowd around its answer."""
    if not len(x):
        return np.array([], dtype=np.intp)
    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    chosen, gaps = [0], np.full(len(x), np.inf)
    while len(chosen) < max(SPREAD_POINTS, 2 * x.shape[1]):
        gaps = np.minimum(gaps, cdist(scaled[chosen[-1:]], scaled)[0])
        if gaps.max() < SAME_PLACE:
            break
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)
