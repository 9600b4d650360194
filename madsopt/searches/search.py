"""What a search is."""

from abc import ABC, abstractmethod
from typing import Protocol

from madsopt.mads.steps import Steps

DESCENDING, EXPLORING, WEARY = 300.0, 5.0, 0.5
"""The scale of appetites: of a descent that is going well, of an explorer, and of a descent that has converged."""


class Search(Protocol):
    """A strategy for proposing points. It is built from the shared state, and learns from everyone's evaluations."""

    name: str
    """The origin of its points, in words for the user."""

    def step(self) -> Steps[None]:
        """Yield a few points, or none if there is nothing to propose. There is a sound point: ``state.leader``.

        With several workers, it may be called again while an earlier step waits for its results.
        """


class Member(Search, Protocol):
    """A search that competes with others for evaluations. One that looks for other basins sets ``explores``."""

    def appetite(self) -> float:
        """Its claim before recent gains are counted; 0 when it has nothing to try."""


class Sequential(ABC):
    """A member whose next step depends on the result of the last, so that it takes one at a time."""

    _busy = False

    def appetite(self) -> float:
        return 0.0 if self._busy else self._appetite()

    def step(self) -> Steps[None]:
        self._busy = True
        try:
            yield from self._step()
        finally:
            self._busy = False

    @abstractmethod
    def _appetite(self) -> float: ...

    @abstractmethod
    def _step(self) -> Steps[None]: ...
