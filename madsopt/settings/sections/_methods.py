"""Checks that the studies share: each takes the place of MADS or wraps it, and some need the whole box."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from madsopt.problem.arrays import Mask
from madsopt.problem.text import quote
from madsopt.settings.declare import Findings, Mistake, Notice

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

NO_BOUND = 1e19
"""Users write a bound this large to mean that there is none."""


def plain_simulator(settings: Settings, keyword: str) -> Findings:
    """No study knows what to do with a second simulator, or with repetitions that it did not ask for."""
    others = {"SURROGATE_EXE": settings.simulator.surrogate_exe, settings.noise.asked_by: settings.noise.on}
    for name in filter(others.get, others):
        yield Mistake(name, f"it cannot be combined with {keyword}; remove one of them")


def in_place_of_mads(settings: Settings, keyword: str) -> Findings:
    yield from plain_simulator(settings, keyword)
    for name in settings.algorithm.chosen:
        yield Mistake(name, f"{keyword} is on too; choose one method")
    for section in (settings.mads, settings.searches, settings.surrogate, settings.front):
        for name in (entry.name for entry in section.keywords() if entry.name in settings.given):
            yield Notice(name, f"has no effect, since {keyword} takes the place of MADS")


def needs_bounds(settings: Settings, keyword: str, spanned: Mask, otherwise: str = "") -> Findings:
    variables = settings.problem.variables
    endless = spanned & ((variables.lower <= -NO_BOUND) | (variables.upper >= NO_BOUND))
    if names := [quote(variables.names[i]) for i in np.flatnonzero(endless)]:
        listed = ", ".join(names[:5]) + " and others" * (len(names) > 5)
        yield Mistake(keyword, f"it needs LOWER_BOUND and UPPER_BOUND{otherwise} for {listed}")
