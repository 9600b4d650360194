"""What a search is."""

from typing import Protocol

from madsopt.mads.steps import Steps


class Search(Protocol):
    """A strategy for proposing points. It is built from the shared state, and learns from everyone's evaluations."""

    name: str
    """The origin of its points, in words for the user."""

    def step(self) -> Steps[None]:
        """Yield a few points, or none if there is nothing to propose. There is a sound point: ``merit.leader``."""
