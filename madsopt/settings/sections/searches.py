"""Keywords: the searches."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Context, Section, Words, keyword
from madsopt.settings.kinds import bare, boolean, count, custom, expected, real

_TWO_COUNTS = "two whole numbers: points at the start, and points at each iteration"


def _two_counts(words: Words, context: Context) -> tuple[int, int]:
    if len(parts := bare(words)) != 2:
        raise expected(_TWO_COUNTS, words)
    first, later = (count(most=1_000_000).parse([part], context) for part in parts)
    return first, later


def _switch(help: str) -> bool | None:
    """None leaves it to the algorithm."""
    return keyword(boolean(), None, help, default_text="yes")


@dataclass(frozen=True, eq=False)
class SearchSettings(Section):
    """The searches."""

    quad_model_search: bool | None = _switch(
        "Descend in a trust region, on local models of every output. If this and NM_SEARCH are both no, "
        "the bundle, global and restart searches are off too unless they are switched on.",
    )
    nm_search: bool | None = keyword(
        boolean(), None, "Take Nelder-Mead steps too, most where the objective is rough.", default_text="no"
    )
    bundle_search: bool | None = _switch("Follow kinks in the objective, with slopes from tiny steps.")
    global_search: bool | None = _switch("Try random moves at several scales, ranked by a model.")
    vns_mads_search: bool | None = _switch("Restart the descent in other basins.")
    vns_mads_search_trigger: float = keyword(
        real(least=0, most=1), 0.75, "The largest share of the evaluations that restarts may take."
    )
    speculative_search: bool | None = _switch("After a successful poll, try a longer step the same way.")
    speculative_search_base_factor: float = keyword(real(above=1), 4.0, "How many times longer that step is.")
    speculative_search_max: int = keyword(count(most=100), 1, "How many ever longer steps are tried.")
    lh_search: tuple[int, int] = keyword(
        custom(_TWO_COUNTS, _two_counts), (0, 0), "Sample the bounds by Latin hypercube.", default_text="0 0"
    )
