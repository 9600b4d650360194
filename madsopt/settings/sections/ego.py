"""Keywords: EGO and designs of experiments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from madsopt.problem.outputs import Role
from madsopt.settings.declare import Findings, Mistake, Notice, Section, keyword
from madsopt.settings.definition import Definition, parse_definition, read_definition
from madsopt.settings.kinds import boolean, choice, count, custom, real
from madsopt.settings.sections._methods import in_place_of_mads, needs_bounds

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

MOST_POINTS = 1_000_000
MOST_COORDINATES = 20_000_000
MOST_EGO_VARIABLES = 100
MOST_EGO_CONSTRAINTS = 100
_USUAL_MODEL = "TYPE DACE CORRELATION MATERN52"


@dataclass(frozen=True, eq=False)
class EgoSettings(Section):
    """EGO and designs of experiments."""

    ego_optimization: bool = keyword(
        boolean(),
        False,
        "Run EGO in place of MADS. It evaluates where a kriging model expects the most improvement.",
        also=("EGO",),
    )
    ego_initial_points: int | None = keyword(
        count(2, 10_000),
        None,
        "The size of EGO's first Latin hypercube. Starting points and known points count towards it.",
        default_text="five per variable, and one",
    )
    ego_model: Definition = keyword(
        custom("a model definition", read_definition),
        parse_definition(_USUAL_MODEL),
        "EGO's model of each output.",
        default_text=_USUAL_MODEL,
        examples=("TYPE DACE CORRELATION GAUSSIAN",),
    )
    ego_transform: str = keyword(
        choice("AUTO", "NONE"), "AUTO", "AUTO models a logarithm of the objective where the data are likelier so."
    )
    ego_tolerance: float = keyword(
        real(least=0),
        0.001,
        "Stop when, twice running, the expected improvement is below this share of the best objective. "
        "With 0, only a budget ends the run.",
    )
    ego_absolute_tolerance: float | None = keyword(
        real(least=0),
        None,
        "An expected improvement below this is too small as well, which matters where the best objective is near 0.",
        default_text="a hundredth of EGO_TOLERANCE, times the gain on the first design's lower quartile",
    )
    lh_eval: int = keyword(count(most=MOST_POINTS), 0, "Evaluate a Latin hypercube of this many points, and stop.")
    sobol_eval: int = keyword(
        count(most=MOST_POINTS),
        0,
        "Evaluate this many points of a scrambled Sobol sequence, and stop. A larger number extends the same design.",
    )

    @property
    def chosen(self) -> list[str]:
        return [name for name in ("EGO_OPTIMIZATION", "LH_EVAL", "SOBOL_EVAL") if getattr(self, name.lower())]

    def check(self, settings: Settings) -> Findings:
        for name in settings.given:
            if name.startswith("EGO_") and name != "EGO_OPTIMIZATION" and not self.ego_optimization:
                yield Notice(name, "has no effect without EGO_OPTIMIZATION yes")
        if not self.chosen:
            return
        method, *others = self.chosen
        for name in others:
            yield Mistake(name, f"{method} is on too; choose one method")
        yield from in_place_of_mads(settings, method)
        design = settings.uncertainty.design_variables(settings.problem.variables)
        yield from needs_bounds(settings, method, design)
        if self.ego_optimization:
            yield from self._check_ego(settings, int(design.sum()))
            return
        size, budget = self.lh_eval or self.sobol_eval, settings.limits.max_bb_eval
        if size * len(design) > MOST_COORDINATES:
            yield Mistake(method, f"with this DIMENSION, the limit is {MOST_COORDINATES // len(design)} points")
        if budget is not None and budget < size:
            yield Notice(method, f"MAX_BB_EVAL ends the run after {budget} of these {size} points")
        if "X0" in settings.given:
            yield Notice("X0", f"is not evaluated: {method} evaluates its design alone")

    def _check_ego(self, settings: Settings, size: int) -> Findings:
        variables, outputs = settings.problem.variables, settings.problem.outputs
        beyond = {
            "several objectives": len(outputs.signs) > 1,
            "equality constraints": len(outputs.columns(Role.EQPB)) > 0,
            "categorical variables": (variables.categorical & settings.uncertainty.design_variables(variables)).any(),
            f"more than {MOST_EGO_VARIABLES} variables": size > MOST_EGO_VARIABLES,
            f"more than {MOST_EGO_CONSTRAINTS} constraints": len(outputs.hard) > MOST_EGO_CONSTRAINTS,
        }
        for what in filter(beyond.get, beyond):
            yield Mistake("EGO_OPTIMIZATION", f"EGO does not take {what}; remove this line to use MADS, which does")
        if misfit := self.ego_model.misfit(size):
            yield Mistake("EGO_MODEL", misfit)
        limits = settings.limits
        if not (self.ego_tolerance or self.ego_absolute_tolerance or limits.max_bb_eval or limits.max_time):
            yield Mistake("EGO_TOLERANCE", "with 0 the run would never end; add MAX_BB_EVAL")
