"""Everything that a run is told, read once and then frozen, and the keyword table that its sections make up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path

from madsopt.arrays import Array
from madsopt.problem import Problem
from madsopt.settings.declare import Keyword, Section
from madsopt.settings.lines import Line
from madsopt.settings.nomad import NO_EFFECT, REFUSED, SHORTHANDS
from madsopt.settings.sections.classes import (
    CalibrationSettings,
    CheapSettings,
    EgoSettings,
    FrontSettings,
    NoiseSettings,
)
from madsopt.settings.sections.display import DisplaySettings
from madsopt.settings.sections.mads import (
    EXPLORING,
    AlgorithmSettings,
    MadsSettings,
    SearchSettings,
    SurrogateSettings,
    searches_on,
)
from madsopt.settings.sections.outputs import OutputSettings
from madsopt.settings.sections.run import GeneralSettings, LimitSettings, SimulatorSettings, StorageSettings
from madsopt.settings.sections.uncertainty import UncertaintySettings
from madsopt.settings.sections.variables import VariableSettings


@dataclass(frozen=True, eq=False)
class Settings:
    """The problem and the sections, in the order of the keyword reference. ``Settings(problem)`` has the defaults."""

    problem: Problem

    simulator: SimulatorSettings = field(default=SimulatorSettings())
    limits: LimitSettings = field(default=LimitSettings())
    display: DisplaySettings = field(default=DisplaySettings())
    storage: StorageSettings = field(default=StorageSettings())
    general: GeneralSettings = field(default=GeneralSettings())
    mads: MadsSettings = field(default=MadsSettings())
    searches: SearchSettings = field(default=SearchSettings())
    algorithm: AlgorithmSettings = field(default=AlgorithmSettings())
    surrogate: SurrogateSettings = field(default=SurrogateSettings())
    cheap: CheapSettings = field(default=CheapSettings())
    front: FrontSettings = field(default=FrontSettings())
    noise: NoiseSettings = field(default=NoiseSettings())
    ego: EgoSettings = field(default=EgoSettings())
    uncertainty: UncertaintySettings = field(default=UncertaintySettings())
    calibration: CalibrationSettings = field(default=CalibrationSettings())

    file: Path | None = None
    """The parameter file, if there is one, as an absolute path."""
    folder: Path = field(default_factory=Path.cwd)
    """Where relative paths start."""
    given: Mapping[str, tuple[Line, ...]] = field(default_factory=dict)
    """The lines behind each keyword that was given, under its declared name: ``"MAX_BB_EVAL" in settings.given``."""
    notices: tuple[str, ...] = ()
    """What the user should be told before the run, one line each."""

    @property
    def searches_on(self) -> set[str]:
        """The keywords of the searches that this run has."""
        return searches_on(self.searches, self.algorithm, self.surrogate.sgtelib_model_search)

    @property
    def surrogate_is_global(self) -> bool:
        """A formulation that seeks improvement explores, and can leave the descents to the quadratic search."""
        return "QUAD_MODEL_SEARCH" in self.searches_on and self.surrogate.sgtelib_model_formulation in EXPLORING

    @property
    def initial_design_size(self) -> int:
        """A front has parts all over the box, so by default its run opens with 3(n + 1) points, and at most 40.

        With a cheap simulator to explore on, n + 1 suffice, for the first model of its error.
        """
        if self.searches.lh_search:
            return self.searches.lh_search[0]
        n = int(self.problem.variables.free.sum())
        explores = n and len(self.problem.outputs.signs) > 1 and "GLOBAL_SEARCH" in self.searches_on
        guided = self.simulator.surrogate_exe and self.cheap.cheap_search
        return min((1 if guided else 3) * (n + 1), 40) if explores else 0

    @property
    def answer_is_estimated(self) -> bool:
        """From many evaluations, in a way that depends on the course of the run."""
        return self.noise.on or self.calibration.on or bool(self.uncertainty.uncertain)

    def allows(self, x: Array) -> bool:
        """Whether it meets the known constraints, the bounds and the grid. The last two hold no uncertain input."""
        variables = self.problem.variables
        if not self.problem.meets_known(x):
            return False
        if uncertain := self.uncertainty.uncertain:
            x = x.copy()
            x[uncertain] = variables.snap(x)[uncertain]
        return variables.allows(x)

    @classmethod
    def sections(cls) -> dict[str, type[Section]]:
        return {f.name: type(f.default) for f in fields(cls) if isinstance(f.default, Section)}


def sections() -> tuple[type[Section], ...]:
    """In the order of the reference."""
    return (VariableSettings, OutputSettings, *Settings.sections().values())


@cache
def keywords() -> dict[str, Keyword]:
    """Each declared keyword, under each of its names."""
    table: dict[str, Keyword] = {}
    for keyword in (keyword for section in sections() for keyword in section.keywords()):
        for name in (keyword.name, *keyword.also):
            assert name not in table, f"{name} is declared twice"
            table[name] = keyword
    return table


@cache
def names() -> tuple[str, ...]:
    """Every name that may start a line."""
    return tuple(dict.fromkeys((*keywords(), *SHORTHANDS, *NO_EFFECT, *REFUSED)))
