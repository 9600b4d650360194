"""OBSERVED_FILE, which makes each output the distance between what was simulated and what was observed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madsopt.problem.errors import InputError
from madsopt.problem.observations import series
from madsopt.problem.outputs import Output
from madsopt.problem.tables import Table, read_table
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import input_path


@dataclass(frozen=True, eq=False)
class Observations:
    table: Table
    in_order: bool

    def attached(self, items: Sequence[Output]) -> list[Output]:
        """Raises InputError with the row and the cause."""
        if not all(names := [item.name for item in items]):
            raise InputError("add OUTPUT_NAMES, to say which of its columns are compared")
        columns = series(self.table, names, gaps=True)
        if not self.in_order:
            columns = [np.sort(column[~np.isnan(column)]) for column in columns]
        pairs = zip(items, columns, strict=True)
        return [replace(item, observed=tuple(column.tolist()), in_order=self.in_order) for item, column in pairs]


def observations() -> Kind[Observations]:
    def parse(words: Words, context: Context) -> Observations:
        in_order = len(words) > 1 and words[-1].upper() == "SERIES"
        return Observations(read_table(input_path().parse(words[:-1] if in_order else words, context)), in_order)

    return Kind("the name of a file, and perhaps SERIES", parse)
