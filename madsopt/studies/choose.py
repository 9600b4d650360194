"""Which method the settings ask for."""

from madsopt.problem.proposer import Proposer
from madsopt.searches.assemble import new_mads
from madsopt.settings.settings import Settings


def proposer_for(settings: Settings) -> Proposer:
    return new_mads(settings)
