"""What each step of the algorithm has cost and gained."""

import math
from collections import Counter, defaultdict
from typing import Any

from madsopt.mads.barrier import Point


class Tally:
    def __init__(self) -> None:
        self._evaluations: Counter[str] = Counter()
        self._improvements: Counter[str] = Counter()
        self._gains: defaultdict[str, float] = defaultdict(float)

    def count(self, origin: str, before: Point | None, after: Point | None, h_min: float) -> None:
        """Count an evaluation, given the best point before and after it. A gain is a fall of the feasible objective."""
        self._evaluations[origin] += 1
        if before and after and after is not before:
            self._improvements[origin] += 1
            if before.h <= h_min and math.isfinite(before.f - after.f):
                self._gains[origin] += before.f - after.f

    def rows(self) -> list[dict[str, Any]]:
        total = sum(self._gains.values()) or 1.0
        return [
            {
                "search": name,
                "evaluations": count,
                "improvements": self._improvements[name],
                "gain": self._gains[name] / total,
            }
            for name, count in self._evaluations.most_common()
        ]
