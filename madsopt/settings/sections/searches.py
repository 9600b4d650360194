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


@dataclass(frozen=True, eq=False)
class SearchSettings(Section):
    """The searches."""

    quad_model_search: bool = keyword(boolean(), True, "Search with local models in a trust region.")
    nm_search: bool = keyword(boolean(), True, "Search with Nelder-Mead steps.")
    speculative_search: bool = keyword(boolean(), True, "After a successful poll, try a longer step the same way.")
    speculative_search_base_factor: float = keyword(real(above=1), 4.0, "How many times longer that step is.")
    speculative_search_max: int = keyword(count(most=100), 1, "How many ever longer steps are tried.")
    lh_search: tuple[int, int] = keyword(
        custom(_TWO_COUNTS, _two_counts), (0, 0), "Sample the bounds by Latin hypercube.", default_text="0 0"
    )
