"""Lines of the problem that were read in one way when their writer may have meant another."""

from __future__ import annotations

import numpy as np

from madsopt.settings.declare import Findings, Mistake, Notice
from madsopt.settings.kinds import bare
from madsopt.settings.settings import Settings

_AS_PB = {"PEB": "it stays a progressive barrier once it is met", "F": "there is no filter"}


def doubts(settings: Settings) -> Findings:
    for line in settings.given.get("BB_OUTPUT_TYPE", ()):
        for word in sorted(_AS_PB.keys() & map(str.upper, bare(line.words))):
            yield Notice("BB_OUTPUT_TYPE", f"{word} is read as PB: {_AS_PB[word]}")

    variables = settings.problem.variables
    for keyword in ("LOWER_BOUND", "UPPER_BOUND") if len(variables) == 2 else ():
        match [line.words for line in settings.given.get(keyword, ())]:
            case [("0" | "1" as index, value)]:
                yield Notice(
                    keyword, f"read as {value} for variable {index} alone; for both, write ( {index} {value} )"
                )

    endless = variables.categorical & np.isinf(variables.upper - variables.lower)
    if endless.any() and "NEIGHBORS_EXE" not in settings.given:
        keyword = "CAT_GROUP" if "CAT_GROUP" in settings.given else "BB_INPUT_TYPE"
        yield Mistake(keyword, f"variable {endless.argmax()} is categorical, so it needs both bounds or NEIGHBORS_EXE")
