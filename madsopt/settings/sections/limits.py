"""Keywords: budgets and stop rules."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
    duration,
    limit,
    real,
)


@dataclass(frozen=True, eq=False)
class LimitSettings(Section):
    """Budgets and stop rules."""

    max_bb_eval: int | None = keyword(limit(least=1), None, "Stop after this many evaluations, failed ones included.")
    max_eval: int | None = keyword(limit(least=1), None, "Stop after this many evaluations and cache hits.")
    max_time: float | None = keyword(duration(), None, "Stop after this long.")
    f_target: float | None = keyword(real(), None, "Stop at a feasible point whose objective is this good.")
    stop_if_feasible: bool = keyword(boolean(), False, "Stop at the first feasible point.")
