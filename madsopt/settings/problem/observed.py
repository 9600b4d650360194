"""OBSERVED_FILE, which makes each output the distance between what was simulated and what was observed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from madsopt.problem.columns import match, without_cheap_rows
from madsopt.problem.errors import InputError
from madsopt.problem.observations import series, times_of
from madsopt.problem.outputs import Outputs
from madsopt.problem.tables import Table, read_table
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import input_path


@dataclass(frozen=True, eq=False)
class Observations:
    table: Table
    in_order: bool

    def attached(self, outputs: Outputs) -> tuple[Outputs, tuple[str, ...]]:
        """The outputs with their observations, and notes on the table. Raises InputError with the row and the cause."""
        if not all(item.name for item in outputs.items):
            raise InputError("add OUTPUT_NAMES, to say which of its columns are compared")
        table = without_cheap_rows(self.table)
        columns, guesses = match(table, outputs.names)
        observed = series(table, outputs.names, columns, gaps=True)
        if not self.in_order:
            observed = [np.sort(values[~np.isnan(values)]) for values in observed]
        pairs = zip(outputs.items, observed, strict=True)
        items = tuple(replace(item, observed=tuple(values.tolist()), in_order=self.in_order) for item, values in pairs)
        times = times_of(table, columns) if self.in_order else None
        return replace(outputs, items=items, times=times), (*table.notes, *guesses)


def observations() -> Kind[Observations]:
    def parse(words: Words, context: Context) -> Observations:
        in_order = len(words) > 1 and words[-1].upper() == "SERIES"
        return Observations(read_table(input_path().parse(words[:-1] if in_order else words, context)), in_order)

    return Kind("the name of a file, and perhaps SERIES", parse)
