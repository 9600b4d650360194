"""The main loop of mesh adaptive direct search (Audet and Dennis, 2006 and 2009)."""

from madsopt.mads.poll import poll
from madsopt.mads.start import start
from madsopt.mads.state import State
from madsopt.mads.steps import Searches, Steps
from madsopt.mads.stops import stop_reason
from madsopt.problem.proposer import Stop


def mads(state: State, searches: Searches) -> Steps[Stop]:
    yield from start(state)
    idle = 0
    while (stop := stop_reason(state, idle)) is None:
        known = len(state.history)
        state.next_iteration()
        yield from searches.search()
        if not state.dominated and not state.settled:
            yield from poll(state, searches)
        state.update_mesh()
        idle = idle + 1 if len(state.history) == known else 0
    return stop
