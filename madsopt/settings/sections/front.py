"""Keywords: several objectives."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section


@dataclass(frozen=True, eq=False)
class FrontSettings(Section):
    """Several objectives."""
