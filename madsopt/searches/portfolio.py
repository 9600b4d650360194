"""The rule that shares evaluations among the searches."""

from madsopt.mads.state import State
from madsopt.mads.steps import Steps
from madsopt.problem.arrays import Array
from madsopt.searches.search import Search
from madsopt.searches.simple import LatinHypercube


class Portfolio:
    def __init__(self, state: State, regular: list[Search]) -> None:
        self._state = state
        self._regular = regular

    def search(self) -> Steps[None]:
        for search in self._regular:
            if self._state.merit.leader is not None and not self._state.dominated:
                yield from search.step()

    def spare(self) -> Steps[None]:
        yield from LatinHypercube(self._state, 1).step()

    def rank(self, points: Array) -> Steps[Array | None]:
        yield from ()
        return None
