"""Keywords: optimisation under uncertainty."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from madsopt.problem.arrays import Mask
from madsopt.problem.outputs import Outputs, Role
from madsopt.problem.text import quote
from madsopt.problem.variables import Variables, held, spell
from madsopt.settings.declare import Context, Findings, Mistake, Notice, Section, Words, keyword
from madsopt.settings.definition import Definition, parse_definition, read_definition
from madsopt.settings.distributions import Distribution, distribution
from madsopt.settings.kinds import SWITCH, count, custom, expected, limit, real, repeated, suggestion
from madsopt.settings.scenarios import Scenarios, scenarios
from madsopt.settings.sections._methods import plain_simulator
from madsopt.settings.vectors import indices

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

MOST_REALISATIONS = 100_000
MOST_SURFACE_POINTS = 500
LARGE_SAMPLE = 4096
"""The points of the distributions at which a response surface predicts."""
LONG_FILE = 10
"""A file of so many rows without probabilities is likelier to be a sample than the whole population."""
DISTORTION = 0.15
"""An input gets a notice if its sample or its field changes it by this share of its deviation."""
LEAST_IN_TAIL = 2
"""A probability or a tail that rests on fewer points of a sample is little more than its worst case."""
USUAL_SURFACE = "TYPE DACE REGRESSION 1 CORRELATION MATERN52"
_RISKS = "MEAN, MEAN_STD k, VAR a or CVAR a, where k is at least 0 and a is a probability such as 0.9"
_LEVELS = {"MEAN_STD": real(least=0), "VAR": real(above=0, most=1), "CVAR": real(least=0, below=1)}


class Risk(NamedTuple):
    name: str
    level: float = 0.0

    def __str__(self) -> str:
        return f"{self.name} {spell(self.level)}" if self.name in _LEVELS else self.name


class Chance(NamedTuple):
    probability: float
    outputs: tuple[int, ...]
    """If it is empty, every constraint."""


def _risk(words: Words, context: Context) -> Risk:
    name, *level = " ".join(words).upper().split() or [""]
    if name == "MEAN" and not level:
        return Risk(name)
    if name not in _LEVELS or not level:
        raise expected(_RISKS, words, "" if name in (*_LEVELS, "MEAN") else suggestion(name, ("MEAN", *_LEVELS)))
    return Risk(name, _LEVELS[name].parse(level, context))


def _chance(words: Words, context: Context) -> Chance:
    probability, outputs = real(above=0, most=1).parse(words[:1], context), context.problem.outputs
    limited = outputs.columns(Role.PB, Role.EB, Role.EQPB).tolist()
    known = {str(j): j for j in limited} | {outputs.names[j]: j for j in limited}
    for word in words[1:]:
        if word not in known:
            raise expected("the name of a constraint, or its place among the outputs", [word], suggestion(word, known))
    return Chance(probability, tuple(known[word] for word in words[1:]))


def _surface(words: Words, context: Context) -> Definition | None:
    if (switch := SWITCH.get(" ".join(words).upper())) is None:
        return read_definition(words, context)
    return parse_definition(USUAL_SURFACE) if switch else None


def _rows(files: tuple[Scenarios, ...]) -> int:
    return math.prod(len(file.points) for file in files)


@dataclass(frozen=True, eq=False)
class UncertaintySettings(Section):
    """Optimisation under uncertainty."""

    uncertain_variable: tuple[Distribution, ...] = keyword(
        repeated(distribution()),
        (),
        "An input that is not chosen, but follows a distribution. It is NORMAL mean deviation, UNIFORM low high, "
        "LOGNORMAL mu sigma (of the logarithm), TRIANGULAR low mode high, LOGUNIFORM low high, EXPONENTIAL mean, "
        "GAMMA shape scale, WEIBULL shape scale, BETA a b, POISSON mean, BINOMIAL trials probability, or any other "
        "of scipy.stats with its arguments. WITHIN low high truncates it.",
        examples=("2 NORMAL 0 1", "flow NORMAL 5 2 WITHIN 0 -", "3-4 gumbel_r 10 2"),
    )
    uncertain_samples: int = keyword(
        count(1, MOST_REALISATIONS),
        50,
        "How many points of the distributions are simulated for each design and scenario.",
    )
    scenario_file: tuple[Scenarios, ...] = keyword(
        repeated(scenarios()),
        (),
        "Inputs that take the values in a row of a file. It is a FOQUS sample file or a table, and a last column may "
        "hold probabilities. Files are crossed with each other and with the distributions. SAMPLE marks a file as a "
        "sample of continuous inputs, which a response surface may span.",
        examples=("3-4 prices.smp", "wind measured.csv SAMPLE"),
    )
    recourse_variable: tuple[tuple[int, ...], ...] = keyword(
        repeated(indices()), (), "Variables that are optimised again for each realisation of the uncertain inputs."
    )
    recourse_max_eval: int | None = keyword(
        count(least=2),
        None,
        "The most evaluations for the recourse of one design in one realisation.",
        default_text="30 per recourse variable, and 10",
    )
    recourse_tolerance: float = keyword(
        real(least=1e-12, most=0.01), 1e-4, "How closely the recourse is optimised, as a share of each range."
    )
    risk_measure: Risk = keyword(
        custom(_RISKS, _risk),
        Risk("MEAN"),
        "What is optimised of the objective's distribution. It is the mean, the mean plus k deviations, the quantile "
        "at a, or the mean beyond that quantile.",
        default_text="MEAN",
        examples=("CVAR 0.9", "MEAN_STD 2"),
    )
    max_stall_designs: int | None = keyword(
        limit(least=1),
        None,
        "Stop when this many designs in a row have not moved the answer by a ten-thousandth of a range.",
        default_text="ten per design variable, and ten",
    )
    constraint_probability: tuple[Chance, ...] = keyword(
        repeated(custom("a probability, and perhaps some constraints", _chance)),
        (),
        "The probability with which each constraint must hold, or each of those named. Without one, an EB constraint "
        "holds in every realisation, and the others on average.",
        examples=("0.95", "0.99 stress"),
    )
    failure_objective: float | None = keyword(
        real(),
        None,
        "The objective of a realisation whose simulation fails, unless another of the same design is worse.",
        default_text="infinitely bad",
    )
    response_surface: Definition | None = keyword(
        custom("yes, no or a model definition", _surface),
        None,
        "Take the risk from a model of the simulated points, on a large sample. Each discrete scenario has its own "
        f"model, over the distributions and the files that are samples. Yes is {USUAL_SURFACE}.",
        default_text="no",
    )

    @cached_property
    def spanned(self) -> tuple[Scenarios, ...]:
        """The files that a response surface spans. If nothing else is continuous, a long file of mere rows is."""
        files = self.scenario_file if self.response_surface else ()
        if self.uncertain_variable or any(file.sample for file in files):
            return tuple(file for file in files if file.sample)
        return tuple(file for file in files if not file.discrete and len(file.points) > self.uncertain_samples)

    @property
    def discrete(self) -> tuple[Scenarios, ...]:
        """The files whose every row is simulated."""
        return tuple(file for file in self.scenario_file if file not in self.spanned)

    @property
    def has_surface(self) -> bool:
        return bool(self.response_surface and (self.spanned or self.uncertain_variable))

    @property
    def uncertain(self) -> list[int]:
        """The variables of the discrete scenarios, of the other files, and of the distributions."""
        of_files = [i for file in (*self.discrete, *self.spanned) for i in file.variables]
        return of_files + [i for each in self.uncertain_variable for i in each.variables]

    @property
    def recourse(self) -> list[int]:
        return sorted(set(chain(*self.recourse_variable)))

    @property
    def realisations(self) -> int:
        """At most this many are simulated for each design."""
        spanned = self.uncertain_samples if self.uncertain_variable else _rows(self.spanned)
        return _rows(self.discrete) * min(spanned, self.uncertain_samples)

    def design_variables(self, variables: Variables) -> Mask:
        """Those that are chosen before anything uncertain is known."""
        return variables.free & ~np.isin(np.arange(len(variables)), self.uncertain + self.recourse)

    def probabilities(self, outputs: Outputs) -> dict[int, float]:
        """For each output that was given one. A line that names none spares EB constraints, if there are others."""
        unnamed = outputs.columns(Role.PB, Role.EQPB).tolist() or outputs.columns(Role.EB).tolist()
        lines = sorted(self.constraint_probability, key=lambda line: bool(line.outputs))
        return {j: line.probability for line in lines for j in line.outputs or unnamed}

    def required(self, outputs: Outputs) -> dict[int, float]:
        """The probability with which each constraint must hold. One that is not here holds on average."""
        return dict.fromkeys(outputs.columns(Role.EB).tolist(), 1.0) | self.probabilities(outputs)

    def unsupported(self, outputs: Outputs) -> Iterator[Notice]:
        """The figures that the sample is too small to give."""
        sizes = [len(file.points) for file in self.scenario_file if file.sample or file in self.spanned]
        sizes += [LARGE_SAMPLE if self.has_surface else self.uncertain_samples] * bool(self.uncertain_variable)
        long = [len(file.points) for file in self.discrete if not file.discrete and len(file.points) >= LONG_FILE]
        if not (sizes or long):  # Discrete scenarios are the whole population.
            return
        size, risk, required = min(sizes + long), self.risk_measure, self.required(outputs)
        drawn = self.uncertain_variable and not self.has_surface and size == self.uncertain_samples
        cure = "raise UNCERTAIN_SAMPLES" if drawn else "it needs a larger one"
        tails = {
            "CONSTRAINT_PROBABILITY": min((1 - p for p in required.values() if p < 1), default=math.inf),
            "RISK_MEASURE": {"MEAN": math.inf, "MEAN_STD": 0.5}.get(risk.name, 1 - risk.level),
        }
        for name, tail in tails.items():
            if tail * size < LEAST_IN_TAIL - 1e-9:
                yield Notice(name, f"the sample is too small to show this, with {size} point(s); {cure}")
        if sizes and (certain := [outputs.names[j] for j, p in required.items() if p == 1]):
            text = (
                f"{', '.join(certain[:5])} must hold at the {size} point(s) of the sample, and so may still be broken "
                f"in about one case in {size + 1}"
            )
            yield Notice("UNCERTAIN_VARIABLE" if self.uncertain_variable else "SCENARIO_FILE", text)
        yield from self._unlike_samples()

    def _unlike_samples(self) -> Iterator[Notice]:
        """Equally likely points miss a rare event or a heavy tail, and then have another deviation than their law."""
        count = LARGE_SAMPLE if self.has_surface else self.uncertain_samples
        for each in self.uncertain_variable:
            if not abs((drawn := each.slice_means(count).std()) - each.deviation) <= DISTORTION * min(
                drawn, each.deviation
            ):
                text = (
                    f"the {count} sample point(s) of variable {each.variables[0]} have a deviation of {drawn:.3g}, and "
                    f"its distribution {each.deviation:.3g}; raise UNCERTAIN_SAMPLES, or make rare events scenarios"
                )
                yield Notice("UNCERTAIN_VARIABLE", text)

    def check(self, settings: Settings) -> Findings:
        given = [entry.name for entry in self.keywords() if entry.name in settings.given]
        sources = [name for name in given if name in ("UNCERTAIN_VARIABLE", "SCENARIO_FILE")]
        if not sources:
            for name in given:
                yield Mistake(name, "nothing is uncertain; add UNCERTAIN_VARIABLE or SCENARIO_FILE")
            return
        yield from (Notice("SCENARIO_FILE", note) for file in self.scenario_file for note in file.notes)
        yield from plain_simulator(settings, sources[0])
        for name in {"RECOURSE_MAX_EVAL", "RECOURSE_TOLERANCE"} & {*given} if "RECOURSE_VARIABLE" not in given else ():
            yield Notice(name, "has no effect without RECOURSE_VARIABLE")
        if "UNCERTAIN_SAMPLES" in given and not {"UNCERTAIN_VARIABLE", "RESPONSE_SURFACE"} & {*given}:
            yield Notice("UNCERTAIN_SAMPLES", "has no effect: every scenario is simulated")
        if self.response_surface and not self.has_surface:
            yield Notice("RESPONSE_SURFACE", "has no effect on discrete scenarios; mark a continuous file with SAMPLE")
        for file in (file for file in self.spanned if not file.sample):
            text = f"{file.name} is taken as a SAMPLE of continuous inputs; if they are discrete, give probabilities"
            yield Notice("SCENARIO_FILE", text)
        yield from self._check_size(settings, "UNCERTAIN_SAMPLES" if "UNCERTAIN_SAMPLES" in given else sources[0])
        yield from self._check_variables(settings)
        yield from self._check_outputs(settings.problem.outputs)
        yield from self.unsupported(settings.problem.outputs)

    def _check_size(self, settings: Settings, keyword: str) -> Findings:
        size, budget = self.realisations, settings.limits.max_bb_eval
        if max(size, _rows(self.scenario_file)) > MOST_REALISATIONS:
            yield Mistake(keyword, f"scenarios and samples cross to more than the limit of {MOST_REALISATIONS} points")
        elif budget is not None and budget < size:
            yield Mistake("MAX_BB_EVAL", f"it counts calls of the simulator, and one design takes {size}; raise it")
        elif budget is not None and budget < 10 * (calls := size * (10 if self.recourse else 1)):
            about = "about " * bool(self.recourse)
            yield Notice("MAX_BB_EVAL", f"counts calls of the simulator, and each design takes {about}{calls}")
        if (settings.limits.max_stall_eval or math.inf) <= size:
            yield Mistake("MAX_STALL_EVAL", f"it counts calls, and one design takes {size}; use MAX_STALL_DESIGNS")
        inputs = len(self.uncertain) - sum(len(file.variables) for file in self.discrete)
        if self.response_surface and self.has_surface and (misfit := self.response_surface.misfit(inputs)):
            yield Mistake("RESPONSE_SURFACE", misfit)
        if self.has_surface and self.uncertain_samples > MOST_SURFACE_POINTS:
            yield Mistake("RESPONSE_SURFACE", f"it takes at most {MOST_SURFACE_POINTS} UNCERTAIN_SAMPLES")

    def _check_variables(self, settings: Settings) -> Findings:
        variables = settings.problem.variables
        shares = np.linspace(0.5, self.uncertain_samples - 0.5, 25) / self.uncertain_samples
        reach = [
            ("SCENARIO_FILE", i, values)
            for file in self.scenario_file
            for i, values in zip(file.variables, file.points.T, strict=True)
        ]
        reach += [("UNCERTAIN_VARIABLE", i, d.quantiles(shares)) for d in self.uncertain_variable for i in d.variables]
        seen: Counter[int] = Counter()
        for name, i, values in reach:
            called = f"variable {quote(variables.names[i])}"
            seen[i] += 1
            if seen[i] > 1:
                yield Mistake(name, f"{called} is uncertain already; give it one distribution or one file")
            elif not variables.free[i] and "FIXED_VARIABLE" in settings.given:
                yield Mistake(name, f"{called} is fixed, so it cannot be uncertain")
            elif values.min() < variables.lower[i] or values.max() > variables.upper[i]:
                hint = "; WITHIN truncates a distribution" * (name == "UNCERTAIN_VARIABLE")
                yield Notice(name, f"{called} will go beyond its bounds, which do not limit an uncertain input{hint}")
            if i in variables.fields:
                written = np.array([held(value, variables.fields[i]) for value in values.tolist()])
                worst = int(np.abs(written - values).argmax())
                if abs(written - values)[worst] > DISTORTION * (values.std() or abs(values[0])):
                    change = f"{values[worst]:.6g} as {written[worst]:.6g}"
                    yield Notice("BB_TEMPLATE", f"the format of {called} writes its {change}; widen it")
        for i in self.recourse:
            if seen[i] or not variables.free[i]:
                state = "uncertain" if seen[i] else "fixed"
                yield Mistake("RECOURSE_VARIABLE", f"variable {quote(variables.names[i])} is {state}")

    def _check_outputs(self, outputs: Outputs) -> Findings:
        if self.constraint_probability and not self.probabilities(outputs):
            yield Mistake("CONSTRAINT_PROBABILITY", "there is no constraint")
        given = self.probabilities(outputs)
        for j in outputs.columns(Role.EB).tolist()[:5] if self.constraint_probability else ():
            if not any(j in line.outputs for line in self.constraint_probability) and given.get(j) != 1:
                how = f"need hold only with probability {given[j]:g}" if j in given else "holds in every realisation"
                yield Notice("CONSTRAINT_PROBABILITY", f"{outputs.names[j]}, which is EB, {how}")
        for name in ("RECOURSE_VARIABLE", "FAILURE_OBJECTIVE") if len(outputs.signs) > 1 else ():
            if getattr(self, name.lower()) not in (None, ()):
                yield Mistake(name, "it takes one objective, not several")
