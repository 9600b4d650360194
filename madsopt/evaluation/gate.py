"""The one gate where numbers become an evaluation or a failure, so that no method meets a stray NaN."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.outputs import Outputs, Role


def judge(trial: Trial, values: Sequence[float], outputs: Outputs, text: str = "") -> Evaluation:
    """There is one value per output. A CNT_EVAL of 0 spares the budget even if the evaluation failed."""
    counted, failure = True, ""
    for j, (value, output) in enumerate(zip(values, outputs.items, strict=True)):
        if value == 0 and output.role is Role.CNT_EVAL:
            counted = False
        elif math.isnan(value) and output.role is not Role.EXTRA_O and not failure:
            failure = f"output {output.name or j + 1} ({output.role.name}) is NaN"
    return Evaluation(trial, None if failure else np.array(values, dtype=float), failure, text, counted)
