"""Keywords: several objectives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from madsopt.settings.declare import Context, Findings, Mistake, Notice, Section, Words, keyword
from madsopt.settings.kinds import bare, boolean, custom, real

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

_COUNTERPART = "the method for several objectives: MADS with searches that seek hypervolume"


def _point(words: Words, context: Context) -> tuple[float, ...]:
    return tuple(real().parse([word], context) for word in bare(words) or words)


@dataclass(frozen=True, eq=False)
class FrontSettings(Section):
    """Several objectives."""

    dmultimads_optimization: bool = keyword(
        boolean(), False, f"Runs {_COUNTERPART}. Two or more OBJ outputs are enough to choose it."
    )
    hypervolume_reference: tuple[float, ...] = keyword(
        custom("a number for each objective", _point),
        (),
        "The worst value of each objective that is of any interest. The hypervolume is measured from this point, "
        "and the search keeps to the part of the front that is better.",
        default_text="just beyond the worst values that have been on the front",
        examples=("( 40 0.01 )",),
    )

    def check(self, settings: Settings) -> Findings:
        objectives = len(settings.problem.outputs.signs)
        if objectives == 1:
            for entry in self.keywords():
                if getattr(self, entry.name.lower()):
                    yield Mistake(entry.name, "it needs two or more OBJ outputs in BB_OUTPUT_TYPE")
            return
        if len(self.hypervolume_reference) not in (0, objectives):
            found = len(self.hypervolume_reference)
            yield Mistake("HYPERVOLUME_REFERENCE", f"expected {objectives} numbers, one per objective, found {found}")
        if self.dmultimads_optimization:
            yield Notice("DMULTIMADS_OPTIMIZATION", f"this runs {_COUNTERPART}")
        if settings.limits.l_curve_target is not None:
            yield Mistake("L_CURVE_TARGET", "it is for one objective; with several, use MAX_STALL_EVAL or F_TARGET")
