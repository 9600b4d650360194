"""The evaluations of a saved run, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.arrays import Array, Indices, Mask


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
        steps = [step for step in run.progress if not step.evaluation.trial.cheap]
        results = [step.evaluation.values for step in steps]
        failed = np.array([result is None for result in results], dtype=bool)
        values = np.full((len(steps), len(outputs)), np.nan)
        values[~failed] = np.reshape([result for result in results if result is not None], (-1, len(outputs)))
        return cls(
            np.array([step.counts.evaluations for step in steps], dtype=np.intp),
            np.reshape([step.evaluation.trial.x for step in steps], (-1, len(run.problem.variables))),
            values,
            failed,
            ~failed & (outputs.violation(outputs.constraints(values)) <= outputs.h_min),
        )
