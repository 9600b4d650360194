"""Keywords: a cheap second simulator."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section


@dataclass(frozen=True, eq=False)
class CheapSettings(Section):
    """A cheap second simulator."""
