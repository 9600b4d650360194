"""Which method the settings ask for. Each is imported only when it is used."""

from madsopt.problem.proposer import Proposer
from madsopt.searches.assemble import new_mads
from madsopt.settings.settings import Settings


def proposer_for(settings: Settings) -> Proposer:
    if settings.cheap.eval_surrogate_optimization:
        from madsopt.studies.cheap_only import CheapOnly

        return CheapOnly(settings, proposer_for)
    if len(settings.problem.outputs.signs) > 1:
        from madsopt.studies.front.proposer import Front

        return Front(settings)
    if settings.noise.on:
        from madsopt.studies.noise.proposer import Noisy

        return Noisy(settings)
    return new_mads(settings)
