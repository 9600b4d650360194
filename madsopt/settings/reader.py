"""Reads settings, in the order in which they depend on each other, and reports every mistake at once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

from madsopt.problem.errors import InputError
from madsopt.problem.problem import Problem
from madsopt.problem.text import MEGABYTE, read_text
from madsopt.settings.deck import field_findings, fitted_to_fields
from madsopt.settings.declare import Check, Context, Mistake, Undecided
from madsopt.settings.given import Given
from madsopt.settings.lines import Line
from madsopt.settings.problem.doubts import doubts
from madsopt.settings.problem.outputs import build_outputs
from madsopt.settings.problem.variables import build_variables
from madsopt.settings.report import Report
from madsopt.settings.sections.general import GeneralSettings
from madsopt.settings.sections.problem import OutputSettings, VariableSettings
from madsopt.settings.settings import Settings
from madsopt.settings.sources import lines_of_mapping, lines_of_text

MOST_FILE_BYTES = 5 * MEGABYTE


def read_settings(path: str | PathLike[str], overrides: Iterable[str] = (), checks: Iterable[Check] = ()) -> Settings:
    """The settings of a parameter file. Each of ``overrides`` is a line that takes the place of the file's own.

    ``checks`` add their findings to those of the sections. Raises one InputError that lists all the mistakes.
    """
    file, report = Path(path), Report(str(path))
    written = lines_of_text(read_text(file, MOST_FILE_BYTES), str(path), report)
    changes = lines_of_text("\n".join(overrides), "--set", report, numbered=False)
    if not (written or changes):
        report.raise_mistakes()
        raise InputError(f"{path} has no settings in it; 'madsopt init' writes a file to start from")
    return _read([written, changes], file.absolute(), None, checks, report)


def settings_from(
    *mappings: Mapping[str, Any], problem: Problem | None = None, checks: Iterable[Check] = ()
) -> Settings:
    """The settings in mappings from keywords to values. A later mapping overrides an earlier one, as ``--set`` does.

    A value is the rest of a line as text, or a number, a bool, a path or a sequence. Without a ``problem``, the
    mappings state it. Relative paths start from the working folder.
    """
    report = Report()
    return _read([lines_of_mapping(mapping, report) for mapping in mappings], None, problem, checks, report)


def _read(
    layers: Sequence[Sequence[Line]],
    file: Path | None,
    problem: Problem | None,
    checks: Iterable[Check],
    report: Report,
) -> Settings:
    given = Given(layers, report)
    context = Context(file.parent if file else Path.cwd())
    general = given.section(GeneralSettings, context)
    given.report_unknown(reject=general.reject_unknown_parameters)
    context = Context(general.problem_dir or context.folder)

    if problem is None:
        context = _with_problem(given, context, report)
    else:
        stated = (keyword.name for section in (VariableSettings, OutputSettings) for keyword in section.keywords())
        report.add(Mistake(name, "the problem is already given") for name in stated if name in report.given)
        context = replace(context, known_names=problem.variables.names, known_problem=problem)

    sections: dict[str, Any] = {
        name: general if section is GeneralSettings else given.section(section, context)
        for name, section in Settings.sections().items()
    }
    settings = Settings(context.problem, **sections, file=file, folder=context.folder, given=report.given)
    for check in (doubts, *(section.check for section in sections.values()), *checks):
        try:
            report.add(check(settings))
        except Undecided:
            continue
    report.raise_mistakes()
    limits = settings.limits.with_overall_budget(len(settings.problem.outputs.signs))
    return replace(settings, limits=limits, notices=report.notices)


def _with_problem(given: Given, context: Context, report: Report) -> Context:
    stated_outputs = given.section(OutputSettings, context)
    outputs = None if given.has_unread(OutputSettings) else build_outputs(stated_outputs, report)
    output_count = len(stated_outputs.bb_output_type or stated_outputs.output_names) or 1
    context = replace(context, known_names=_names(given, context, report), output_count=output_count)
    context = replace(context, output_names=outputs.names if outputs else ())

    stated = given.section(VariableSettings, context)
    sources = (*given.value("SCENARIO_FILE", context), *given.value("UNCERTAIN_VARIABLE", context))
    drawn = [index for source in sources for index in source.variables]
    built = build_variables(stated, drawn, context, report) if context.known_names else None
    parts: dict[str, Any] = {"outputs": outputs} if outputs else {}
    if built and not given.has_unread(VariableSettings):
        (variables, starts), templates = built, given.value("BB_TEMPLATE", context)
        fitted = fitted_to_fields(variables, templates)
        if not report.add(field_findings(variables, fitted, starts, templates)):
            parts["variables"], parts["starts"] = fitted, fitted.snap(starts)
    return replace(context, known_problem=Problem(**parts) if len(parts) == 3 else cast(Problem, _Partial(parts)))


def _names(given: Given, context: Context, report: Report) -> tuple[str, ...] | None:
    dimension, names = given.value("DIMENSION", context), given.value("VARIABLE_NAMES", context)
    if "VARIABLE_NAMES" in report.unread:
        return None
    if not (dimension or names):
        report.add(
            [Mistake("DIMENSION", "it is missing; add a line with the number of variables, as in 'DIMENSION 3'")]
        )
        return None
    if dimension and names and len(names) != dimension:
        report.add([Mistake("VARIABLE_NAMES", f"expected {dimension} names (DIMENSION), found {len(names)}")])
        return None
    return tuple(names or (f"x{i}" for i in range(dimension)))


class _Partial:
    """Stands in for a problem that has mistakes, so that whatever needs only its sound parts is still checked."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.__dict__.update(parts)

    def __getattr__(self, name: str) -> Any:
        raise Undecided
