"""What the page is made of. Its template knows how to draw these, and nothing about runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from madsopt.reporting.tables import Table


@dataclass(frozen=True)
class Gauge:
    """Places between a variable's bounds, from 0 to 1: the answer's, and the ends of what was explored."""

    at: float
    first: float
    last: float


@dataclass(frozen=True)
class Share:
    share: float


@dataclass(frozen=True)
class Plot:
    address: str
    description: str


@dataclass(frozen=True)
class Listing:
    """Text whose lines are kept, shown on request."""

    title: str
    text: str


@dataclass(frozen=True)
class Marked:
    """A table with further columns that are drawn and not written."""

    table: Table
    columns: Sequence[tuple[str, Sequence[Gauge | Share | None]]]


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Table | Marked | Plot | Listing]
    """A string is a paragraph."""
