"""Keywords: a cheap second simulator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from madsopt.settings.declare import Findings, Mistake, Notice, Section, keyword
from madsopt.settings.kinds import boolean
from madsopt.settings.sections.mads import Order

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings


@dataclass(frozen=True, eq=False)
class CheapSettings(Section):
    """A cheap second simulator."""

    cheap_search: bool = keyword(
        boolean(), True, "Optimise SURROGATE_EXE, corrected by a model of its error, to find points for BB_EXE."
    )
    sgte_eval_sort: bool = keyword(
        boolean(), True, "Let SURROGATE_EXE order the poll, unless EVAL_QUEUE_SORT asks for another order."
    )
    eval_surrogate_optimization: bool = keyword(
        boolean(), False, "Optimise SURROGATE_EXE alone, and never call BB_EXE.", also=("OPT_ONLY_SGTE",)
    )

    def check(self, settings: Settings) -> Findings:
        if "SURROGATE_EXE" not in settings.given:
            if self.eval_surrogate_optimization:
                yield Mistake("EVAL_SURROGATE_OPTIMIZATION", "it needs SURROGATE_EXE")
            if settings.mads.order is Order.SURROGATE:
                yield Notice("EVAL_QUEUE_SORT", "without SURROGATE_EXE, the quadratic model orders the poll")
            for name in ("CHEAP_SEARCH", "SGTE_EVAL_SORT"):
                if name in settings.given and getattr(self, name.lower()):
                    yield Notice(name, "it has no effect without SURROGATE_EXE")
        elif self.eval_surrogate_optimization:
            yield Notice("EVAL_SURROGATE_OPTIMIZATION", "every result of this run is that of SURROGATE_EXE")
        elif settings.simulator.surrogate_exe and not settings.uses_cheap_simulator:
            yield Notice("SURROGATE_EXE", "it is not used with noise or with several objectives")
