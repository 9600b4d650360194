"""The share of runs that match the observations, and when enough of them have been seen."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.special import betaincinv


@dataclass
class Reliability:
    confidence: float
    runs: int = 0
    matches: int = 0

    def add(self, match: bool) -> None:
        self.runs += 1
        self.matches += match

    @property
    def share(self) -> float:
        return self.matches / self.runs

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's (1934), which holds for few runs too."""
        tail, misses = (1 - self.confidence) / 2, self.runs - self.matches
        low = float(betaincinv(self.matches, misses + 1, tail)) if self.matches else 0.0
        return low, float(betaincinv(self.matches + 1, misses, 1 - tail)) if misses else 1.0

    def is_clear(self, threshold: float, most_runs: int) -> bool:
        """Whether the interval excludes the threshold, or the runs that are left could not change the verdict."""
        low, high = self.interval
        at_worst, at_best = self.matches / most_runs, (self.matches + most_runs - self.runs) / most_runs
        return max(low, at_worst) >= threshold or min(high, at_best) < threshold

    def figures(self) -> dict[str, float]:
        low, high = self.interval
        return {"reliability": round(self.share, 4), "low": round(low, 4), "high": round(high, 4), "runs": self.runs}
