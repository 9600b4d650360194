"""Keywords: the surrogate search."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
    choice,
    real,
    text,
)


@dataclass(frozen=True, eq=False)
class SurrogateSettings(Section):
    """The surrogate search."""

    sgtelib_model_search: bool = keyword(boolean(), False, "Search with a surrogate model.")
    sgtelib_model_definition: str = keyword(
        text("a model definition"), "TYPE PRS DEGREE 2", "The model of that search."
    )
    sgtelib_model_formulation: str = keyword(
        choice("FS", "FSP", "EIS", "EFI", "EFIS", "EFIM", "EFIC", "PFI", "D"), "FS", "What is optimised on the model."
    )
    sgtelib_model_diversification: float = keyword(real(), 0.01, "The weight given to exploration.")
