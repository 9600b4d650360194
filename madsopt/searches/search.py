"""What a search is."""

from typing import Protocol

from madsopt.mads.steps import Steps


class Search(Protocol):
    """A strategy for proposing points. It is built from the shared state, and learns from everyone's evaluations."""

    name: str
    """The origin of its points, in words for the user."""

    def step(self) -> Steps[None]:
        """Yield a few points, or none if there is nothing to propose. There is a sound point: ``merit.leader``."""


class Member(Search, Protocol):
    """A search that competes with others for evaluations."""

    def appetite(self) -> float:
        """Its claim before recent gains are counted: about 1 as a rule, and 0 when it has nothing to try."""
