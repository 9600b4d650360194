"""Keywords: budgets and stop rules."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from madsopt.problem.outputs import Role
from madsopt.settings.declare import Context, Findings, Mistake, Notice, Section, Words, keyword
from madsopt.settings.kinds import bare, boolean, custom, duration, limit, real

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings


def _targets(words: Words, context: Context) -> tuple[float, ...]:
    return tuple(real(infinite=True).parse([word], context) for word in bare(words) or words)


@dataclass(frozen=True, eq=False)
class LimitSettings(Section):
    """Budgets and stop rules."""

    max_bb_eval: int | None = keyword(limit(least=1), None, "Stop after this many evaluations, failed ones included.")
    max_eval: int | None = keyword(limit(least=1), None, "Stop after this many evaluations and cache hits.")
    max_block_eval: int | None = keyword(limit(least=1), None, "Stop after this many calls of either simulator.")
    max_sim_bb_eval: int | None = keyword(
        limit(least=1), None, "Like MAX_BB_EVAL, but a point that is answered from CACHE_FILE counts too."
    )
    multi_overall_bb_eval: int | None = keyword(
        limit(least=1),
        None,
        "NOMAD 3's budget for several objectives. It takes the place of MAX_BB_EVAL, which there limits one inner run.",
    )
    multi_nb_mads_runs: int | None = keyword(
        limit(least=1),
        None,
        "NOMAD 3's number of inner runs for several objectives. The budget is this many times MAX_BB_EVAL.",
    )
    eval_surrogate_cost: int | None = keyword(
        limit(least=1), None, "Charge this many cheap evaluations as one true one.", also=("SGTE_COST",)
    )
    max_surrogate_eval_optimization: int | None = keyword(
        limit(least=1), None, "Stop after this many cheap evaluations.", also=("MAX_SGTE_EVAL",)
    )
    max_time: float | None = keyword(
        duration(), None, "Stop after this long, and end running evaluations. It counts afresh with --resume."
    )
    f_target: tuple[float, ...] = keyword(
        custom("a number for each objective", _targets), (), "Stop at a feasible point whose objective is this good."
    )
    stop_if_feasible: bool = keyword(boolean(), False, "Stop at the first feasible point.")
    stop_if_phase_one_solution: bool = keyword(
        boolean(), False, "Stop at the first point that meets every EB constraint."
    )
    max_stall_eval: int | None = keyword(
        limit(least=1), None, "Stop when this many evaluations in a row have gained less than STALL_TOLERANCE."
    )
    stall_tolerance: float = keyword(
        real(least=0), 1e-4, "The least gain that counts, as a share of the objective, or of h until that is 0."
    )
    l_curve_target: float | None = keyword(
        real(), None, "Give up when, at the present pace, MAX_BB_EVAL ends before the objective is this good."
    )
    stat_sum_target: float | None = keyword(real(), None, "Stop when the STAT_SUM output adds up to this.")

    def with_overall_budget(self, objectives: int) -> LimitSettings:
        """MAX_BB_EVAL as the budget of the whole run. With NOMAD 3's keywords, it is that of one inner run."""
        each, runs, overall = self.max_bb_eval, self.multi_nb_mads_runs, self.multi_overall_bb_eval
        if objectives == 1 or not (overall or runs):
            return self
        return replace(self, max_bb_eval=min(filter(None, (overall, each and runs and each * runs)), default=None))

    def check(self, settings: Settings) -> Findings:
        if "STALL_TOLERANCE" in settings.given and "MAX_STALL_EVAL" not in settings.given:
            yield Mistake("STALL_TOLERANCE", "add MAX_STALL_EVAL to say over how many evaluations")
        if self.l_curve_target is not None and self.max_bb_eval is None:
            yield Mistake("L_CURVE_TARGET", "it needs MAX_BB_EVAL")
        outputs = settings.problem.outputs
        if self.stat_sum_target is not None and not outputs.columns(Role.STAT_SUM).size:
            yield Mistake("STAT_SUM_TARGET", "no output is STAT_SUM in BB_OUTPUT_TYPE")
        if len(self.f_target) not in (0, objectives := len(outputs.signs)):
            yield Mistake("F_TARGET", f"expected {objectives} number(s), one per objective, found {len(self.f_target)}")
        yield from self._check_overall_budget(settings, objectives)

    def _check_overall_budget(self, settings: Settings, objectives: int) -> Findings:
        if self.multi_nb_mads_runs and (objectives == 1 or not self.max_bb_eval):
            yield Notice("MULTI_NB_MADS_RUNS", "has no effect without several objectives and MAX_BB_EVAL")
        if objectives > 1 and (self.multi_overall_bb_eval or self.multi_nb_mads_runs):
            if self.max_bb_eval:
                budget = self.with_overall_budget(objectives).max_bb_eval
                yield Notice("MAX_BB_EVAL", f"limits one inner run of NOMAD 3, so the whole budget is {budget}")
            for name in ("MAX_EVAL", "MAX_SIM_BB_EVAL", "MAX_ITERATIONS", "MAX_TIME"):
                if name in settings.given:
                    yield Notice(name, "limits the whole run here, and not one inner run as in NOMAD 3")
