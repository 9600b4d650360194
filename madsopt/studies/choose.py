"""Which method the settings ask for. Each is imported only when it is used."""

from madsopt.problem.proposer import Proposer
from madsopt.searches.assemble import new_mads
from madsopt.settings.settings import Settings


def proposer_for(settings: Settings) -> Proposer:
    if settings.cheap.eval_surrogate_optimization:
        from madsopt.studies.cheap_only import CheapOnly

        return CheapOnly(settings, proposer_for)
    if settings.calibration.on:
        from madsopt.studies.calibration.proposer import Calibration

        return Calibration(settings)
    if settings.uncertainty.uncertain:
        from madsopt.studies.uncertainty.proposer import UnderUncertainty

        return UnderUncertainty(settings, proposer_for)
    if settings.ego.ego_optimization:
        from madsopt.studies.ego.proposer import Ego

        return Ego(settings)
    if settings.ego.lh_eval or settings.ego.sobol_eval:
        from madsopt.studies.experiments import Experiments

        return Experiments(settings)
    if len(settings.problem.outputs.signs) > 1:
        from madsopt.studies.front.proposer import Front

        return Front(settings)
    if settings.noise.on:
        from madsopt.studies.noise.proposer import Noisy

        return Noisy(settings)
    return new_mads(settings)
