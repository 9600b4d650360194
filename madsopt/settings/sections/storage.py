"""Keywords: keeping and reusing evaluations."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    output_path,
)


@dataclass(frozen=True, eq=False)
class StorageSettings(Section):
    """Keeping and reusing evaluations."""

    cache_file: Path | None = keyword(
        output_path(), None, "Evaluated points, read at the start and written at the end."
    )
