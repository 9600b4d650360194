"""Which searches a run has."""

from madsopt.mads.engine import Mads
from madsopt.mads.state import State
from madsopt.searches.portfolio import Portfolio
from madsopt.searches.search import Search
from madsopt.searches.simple import LatinHypercube, Speculative
from madsopt.settings.settings import Settings


def new_mads(settings: Settings) -> Mads:
    """MADS with the searches that the settings ask for."""
    return Mads(settings, _portfolio)


def _portfolio(state: State) -> Portfolio:
    options = state.settings.searches
    regular: list[Search] = []
    if options.speculative_search:
        regular.append(Speculative(state))
    if options.lh_search[1]:
        regular.append(LatinHypercube(state, options.lh_search[1]))
    return Portfolio(state, regular)
