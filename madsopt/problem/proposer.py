"""The seam between methods, which propose points, and the driver, which gets them evaluated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from madsopt.problem.arrays import Array
from madsopt.problem.evaluation import Evaluation, Trial


@dataclass(frozen=True)
class Stop:
    """Why a run ended: the keyword behind it, and one plain sentence that names that keyword."""

    keyword: str
    sentence: str


@dataclass(frozen=True, eq=False)
class Answer:
    """The point that a method would recommend now."""

    x: Array
    values: Array
    """One number per output, as the simulator gives them, or the method's estimate of them."""
    f: float
    """The (first) objective with the user's sign, so a maximised one is not negated."""
    h: float
    feasible: bool
    text: str = ""
    """The result as the simulator printed it, if the answer is one evaluation."""
    front: tuple[Answer, ...] = ()
    """With several objectives, the points that nothing dominates."""
    figures: Mapping[str, float] = field(default_factory=dict)
    """Further numbers worth a column in the progress table, such as ``hypervolume`` or ``standard_error``."""


class Proposer(Protocol):
    """A function of its settings and of the order of asks and tells, so that a run can be replayed.

    It reads no clock and knows nothing of workers. Stop rules that count evaluations or time belong to the driver.
    """

    def ask(self) -> Trial | Stop | None:
        """A trial, even while others are running; None if only their results can give one; or why it has ended."""

    def tell(self, evaluation: Evaluation) -> None:
        """Take a result, in any order. One that was never asked for is a point known from elsewhere."""

    def answer(self) -> Answer | None:
        """None until an evaluation is usable. It is cheap to call, and gives the same object until it changes."""

    def findings(self) -> Mapping[str, Any]:
        """What else the method has to report, as JSON data: numbers, texts, mappings, and lists of rows."""
