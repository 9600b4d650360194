"""The keyword table, gathered from the sections."""

from __future__ import annotations

from functools import cache

from madsopt.settings.declare import Keyword, Section
from madsopt.settings.nomad import NO_EFFECT, REFUSED
from madsopt.settings.sections.problem import OutputSettings, VariableSettings
from madsopt.settings.settings import Settings
from madsopt.settings.shorthands import SHORTHANDS


def sections() -> tuple[type[Section], ...]:
    """In the order of the reference."""
    return (VariableSettings, OutputSettings, *Settings.sections().values())


@cache
def keywords() -> dict[str, Keyword]:
    """Each declared keyword, under each of its names."""
    table: dict[str, Keyword] = {}
    for keyword in (keyword for section in sections() for keyword in section.keywords()):
        for name in (keyword.name, *keyword.also):
            assert name not in table, f"{name} is declared twice"
            table[name] = keyword
    return table


@cache
def names() -> tuple[str, ...]:
    """Every name that may start a line."""
    return tuple(dict.fromkeys((*keywords(), *SHORTHANDS, *NO_EFFECT, *REFUSED)))
