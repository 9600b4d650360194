"""Keywords: optimisation under uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section


@dataclass(frozen=True, eq=False)
class UncertaintySettings(Section):
    """Optimisation under uncertainty."""
