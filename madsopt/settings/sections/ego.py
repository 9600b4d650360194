"""Keywords: eGO and designs of experiments."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.settings.declare import Section


@dataclass(frozen=True, eq=False)
class EgoSettings(Section):
    """EGO and designs of experiments."""
