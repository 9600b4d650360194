"""Keywords: stochastic simulators."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from madsopt.settings.declare import Findings, Mistake, Notice, Section, keyword
from madsopt.settings.kinds import boolean, count

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

_COUNTERPART = "MADS until the noise hides its gains, then a search on a smoothed model, with repeats where needed"


@dataclass(frozen=True, eq=False)
class NoiseSettings(Section):
    """Stochastic simulators."""

    noisy: bool = keyword(
        boolean(),
        False,
        "The simulator gives other values each time, so optimise their mean. The answer is a mean of fresh repeats, "
        "with its standard error.",
    )
    robust_mads: bool = keyword(boolean(), False, f"Yes means NOISY yes, which runs {_COUNTERPART}.")
    final_repeats: int | None = keyword(
        count(least=3, most=10_000),
        None,
        "How many of the last evaluations go to measuring the answer.",
        default_text="a twentieth of the budget, from 5 to 50",
    )

    @property
    def on(self) -> bool:
        return self.noisy or self.robust_mads

    @property
    def asked_by(self) -> str:
        """The one by which the user asked for this method."""
        return "NOISY" if self.noisy else "ROBUST_MADS"

    def check(self, settings: Settings) -> Findings:
        if self.final_repeats is not None:
            if not self.on:
                yield Mistake("FINAL_REPEATS", "it needs NOISY yes")
            elif self.final_repeats >= (settings.limits.max_bb_eval or self.final_repeats + 1):
                yield Mistake("FINAL_REPEATS", "it leaves none of MAX_BB_EVAL for the search")
        if self.robust_mads:
            yield Notice("ROBUST_MADS", f"this runs {_COUNTERPART}")
        if self.on and len(settings.problem.outputs.signs) > 1:
            yield Mistake(self.asked_by, "it takes one objective; make the others constraints, or remove this line")
        if self.on and settings.problem.outputs.hard.any():
            yield Notice(self.asked_by, "a noisy EB constraint holds in the mean, and may be broken in single runs")
