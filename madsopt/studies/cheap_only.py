"""Any method, run on the cheap simulator as if that were the true one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.proposer import Answer, Proposer, Stop
from madsopt.settings.sections.cheap import CheapSettings
from madsopt.settings.settings import Settings


class CheapOnly:
    """Its trials stay marked as cheap, so that no journal or cache file passes their results off as true ones."""

    def __init__(self, settings: Settings, method: Callable[[Settings], Proposer]) -> None:
        limits = settings.limits
        budget = limits.max_surrogate_eval_optimization or limits.max_bb_eval
        # The driver charges MAX_BB_EVAL with true evaluations, so if that is the only budget, it is kept here.
        self._left = None if limits.max_surrogate_eval_optimization else budget
        self._spent = Stop(
            "MAX_BB_EVAL", f"The budget of {budget} evaluations is spent; raise MAX_BB_EVAL to go further."
        )
        alone = replace(settings.simulator, surrogate_exe=None)
        limits = replace(limits, max_bb_eval=budget)
        self._method = method(replace(settings, simulator=alone, limits=limits, cheap=CheapSettings()))

    def ask(self) -> Trial | Stop | None:
        if self._left == 0:
            return self._spent
        proposal = self._method.ask()
        if not isinstance(proposal, Trial):
            return proposal
        self._left = self._left and self._left - 1
        return replace(proposal, cheap=True)

    def tell(self, evaluation: Evaluation) -> None:
        if evaluation.trial.cheap:
            self._method.tell(replace(evaluation, trial=replace(evaluation.trial, cheap=False)))

    def answer(self) -> Answer | None:
        return self._method.answer()

    def findings(self) -> Mapping[str, Any]:
        return self._method.findings()
