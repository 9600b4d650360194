"""Keywords: the searches."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
)


@dataclass(frozen=True, eq=False)
class SearchSettings(Section):
    """The searches."""

    speculative_search: bool = keyword(boolean(), True, "After a success, try a longer step the same way.")
    quad_model_search: bool = keyword(boolean(), True, "Search with quadratic models in a trust region.")
    nm_search: bool = keyword(boolean(), True, "Search with Nelder-Mead steps.")
