"""Reads settings from a file, from ``--set`` or from Python, and reports every mistake at once."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from madsopt.errors import InputError, nearest
from madsopt.io.text import MEGABYTE, quote, read_text
from madsopt.problem import Problem
from madsopt.problem.known import Known, KnownConstraints
from madsopt.problem.scope import Undecided
from madsopt.settings.checks import RUN_CHECKS, check_overwriting
from madsopt.settings.combinations import CLASS_CHECKS
from madsopt.settings.deck import field_findings, fitted_to_fields
from madsopt.settings.declare import Context, Error, Findings, Kind, Section
from madsopt.settings.goals import Goals
from madsopt.settings.kinds import SWITCH
from madsopt.settings.kinds import words as any_words
from madsopt.settings.lines import MAX_MISTAKES, Line, Place, Report, keyword_of, printable, split_words
from madsopt.settings.nomad import NO_EFFECT, REFUSED, SHORTHANDS, Force
from madsopt.settings.objects import held_distribution, held_table, is_distribution
from madsopt.settings.sections.outputs import OutputSettings
from madsopt.settings.sections.run import GeneralSettings
from madsopt.settings.sections.variables import VariableSettings, build_variables
from madsopt.settings.settings import Settings, keywords, names
from madsopt.settings.starts import within_known

MAX_LINES = 20_000
"""Comments and blank lines do not count."""


def lines_of_text(whole: str, source: str, report: Report, numbered: bool = True) -> list[Line]:
    lines: list[Line] = []
    for number, text in enumerate(whole.split("\n"), 1):
        if not text or text.lstrip()[:1] in ("", "#"):
            continue
        place = Place(source, number if numbered else 0)
        if len(lines) == MAX_LINES:
            raise InputError(f"{place}: there are more than the limit of {MAX_LINES} lines of settings")
        keyword, rest = keyword_of(text)
        try:
            if not keyword[:1].isalpha():
                raise _no_keyword(text.strip())
            lines.append(Line(keyword, split_words(rest), place))
        except InputError as error:
            _unreadable(keyword if keyword in keywords() else "", place, error, report)
    return lines


def lines_of_mapping(options: Mapping[str, Any], report: Report) -> list[Line]:
    """A value of None leaves its keyword unset."""
    if not isinstance(options, Mapping):
        raise InputError(f"expected a mapping from keywords to values, found {type(options).__name__}")
    place, lines = Place(""), []
    for key, value in options.items():
        keyword = str(key).strip().upper()
        kind = keywords()[keyword].kind if keyword in keywords() else any_words()
        try:
            lines += [Line(keyword, tuple(words), place) for words in _tabular(keyword, value) or _spelt(value, kind)]
        except InputError as error:
            _unreadable(keyword, place, error, report)
    return lines


def _no_keyword(text: str) -> InputError:
    advice = "a comment starts with #" if text[0] in "%!;/" else "a keyword and all its values go on one line"
    return InputError(f"expected a keyword, found {quote(text)}; {advice}")


def _unreadable(keyword: str, place: Place, error: InputError, report: Report) -> None:
    report.mistake(place, keyword, str(error))
    if keyword in keywords():
        report.unread.add(keywords()[keyword].name)


def _tabular(keyword: str, value: Any) -> list[tuple[str, ...]]:
    """The words of the lines, if the keyword reads a table and the value holds the table itself."""
    if keyword == "WARM_START" and (held := held_table(value, keyword)):
        return [(held,)]
    if keyword != "SCENARIO_FILE":
        return []
    if held := held_table(value, keyword):
        if not held.value.names:
            raise InputError("say which variables the columns are, as in {'gas oil': array} or {'gas': column}")
        return [(*held.value.names, held)]
    tables = {key: held_table(each, keyword) for key, each in value.items()} if isinstance(value, Mapping) else {}
    return [(*str(key).split(), held) for key, held in tables.items() if held] if all(tables.values()) else []


def _spelt(value: Any, kind: Kind[Any]) -> Iterator[Iterable[str]]:
    """The words of the lines that a value stands for. A list of lists, or of phrases, is several lines."""
    if isinstance(value, str) and not kind.one_word:
        yield split_words(value)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from ((_word(key), *words) for words in _spelt(item, any_words()))
    elif (items := _items(value)) is None:
        yield from [[_word(value)]] if value is not None else []
    elif any(_is_line(item, kind) for item in items):
        for item in items:
            yield from _spelt(item if _is_line(item, kind) or not kind.bracketed else [item], kind)
    elif items:
        words = [_word(item) for item in items]
        yield ["(", *words, ")"] if kind.bracketed else words


def _is_line(item: Any, kind: Kind[Any]) -> bool:
    if isinstance(item, str):
        return kind.merge is not None and not kind.list_is_words and (not kind.bracketed or len(item.split()) > 1)
    return kind.merge is not None and (isinstance(item, Mapping) or _items(item) is not None)


def _items(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple | range):
        return list(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") and np.ndim(value) else None


def _word(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        value = value.item()
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value) if abs(int(value)) < 10**400 else "-" * (int(value) < 0) + "1e400"
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, str | os.PathLike):
        return printable(os.fsdecode(value))
    if is_distribution(value):
        return held_distribution(value)
    raise InputError(f"expected text, a number, a path or a list of them, found {type(value).__name__}")


MAX_ENTRIES = 25_000_000
"""The lines of one vector keyword times DIMENSION: one line for each variable at the largest dimension."""
_SURELY_MEANT = 0.8
"""A mistyped keyword this like a real one is read as that one, so that the typo causes no other complaint."""

S = TypeVar("S", bound=Section)


class _Ranked(NamedTuple):
    rank: tuple[int, Force]
    """The layer first. Lines of a higher rank replace those of a lower."""
    line: Line


class KeywordLines:
    """Lines come in layers: those of a file, then those of ``--set``."""

    def __init__(self, layers: Sequence[Sequence[Line]], report: Report) -> None:
        self._report = report
        self._lines: dict[str, list[_Ranked]] = defaultdict(list)
        self._unknown: list[_Ranked] = []
        self._guessed: set[str] = set()
        self._unsupported: dict[str, Line] = {}
        for layer, lines in enumerate(layers):
            for line in lines:
                self._take(_Ranked((layer, Force.EQUAL), line))
        for name, line in self._unsupported.items():
            if SWITCH.get(" ".join(line.words).upper(), True):
                report.mistake(line.place, name, f"cannot be honoured: {REFUSED[name]}")
        report.given.update({name: tuple(each.line for each in lines) for name, lines in self._lines.items()})

    def report_unknown(self, reject: bool) -> None:
        for count, (rank, line) in enumerate(self._unknown):
            meant = nearest(line.keyword, names()) if count < MAX_MISTAKES else ""
            hint = f"did you mean {meant}?" if meant else "'madsopt help' lists the keywords"
            if not reject:
                self._report.notice(line.place, line.keyword, f"unknown keyword, so the line has no effect; {hint}")
                continue
            self._report.mistake(line.place, line.keyword, f"unknown keyword; {hint}")
            sure = meant in keywords() and nearest(line.keyword, [meant], _SURELY_MEANT)
            if sure and (name := keywords()[meant].name) not in self._lines:
                self._guessed.add(name)
                self._lines[name].append(_Ranked(rank, Line(name, line.words, line.place)))

    def section(self, section: type[S], context: Context) -> S:
        given = (keyword.name for keyword in section.keywords() if keyword.name in self._lines)
        return section(**{name.lower(): self.value(name, context) for name in given})

    def has_unread(self, section: type[Section]) -> bool:
        return any(keyword.name in self._report.unread for keyword in section.keywords())

    def value(self, name: str, context: Context) -> Any:
        """The default, unless the keyword has lines and they can all be read."""
        keyword = keywords()[name]
        value: Any = None
        previous: _Ranked | None = None
        for each in self._in_force(name, context):
            try:
                later = _parse(keyword.kind, each.line, context)
                value = _merge(keyword.kind, value, later, previous, each, context) if previous else later
                previous = each
            except Undecided:
                self._report.unread.add(name)
            except InputError as error:
                self._fail(name, each.line, str(error))
        return value if previous and name not in self._report.unread else keyword.default

    def _in_force(self, name: str, context: Context) -> list[_Ranked]:
        """The lines left once each rank has replaced those below it, unless it only amends them."""
        lines, kind = sorted(self._lines.get(name, []), key=lambda each: each.rank), keywords()[name].kind
        if kind.bracketed and len(lines) * len(context.known_names or ()) > MAX_ENTRIES:
            self._fail(
                name, lines[-1].line, f"with this DIMENSION, the limit is {MAX_ENTRIES // context.dimension} lines"
            )
            return []
        try:
            replacing = [rank for rank, line in lines if not (line.words and kind.amends(line.words, context))]
        except Undecided:
            return lines
        if replacing:
            lines = [each for each in lines if each.rank >= replacing[-1]]
        lines = [each for each in lines if not (kind.one_word and each.line.words == ("",))]  # Which unsets a file.
        self._report.given.pop(name, None)
        if lines:
            self._report.given[name] = tuple(each.line for each in lines)
        return lines

    def _fail(self, name: str, line: Line, text: str) -> None:
        self._report.unread.add(name)
        if name not in self._guessed:
            self._report.mistake(line.place, line.keyword, text)

    def _take(self, ranked: _Ranked) -> None:
        (layer, _), line = ranked
        if line.keyword in keywords():
            self._lines[keywords()[line.keyword].name].append(ranked)
        elif line.keyword in SHORTHANDS:
            try:
                meaning = list(SHORTHANDS[line.keyword].expand(line.words))
            except InputError as error:
                self._fail(line.keyword, line, str(error))
                return
            for name, value, force in meaning:
                self._take(_Ranked((layer, force), Line(name, (value,), line.place)))
        elif line.keyword in NO_EFFECT:
            self._report.notice(line.place, line.keyword, f"has no effect: {NO_EFFECT[line.keyword]}")
        elif line.keyword in REFUSED:
            self._unsupported[line.keyword] = line  # The last line counts, so that --set can switch it off.
        else:
            self._unknown.append(ranked)


def _parse(kind: Kind[Any], line: Line, context: Context) -> Any:
    if not line.words:
        raise InputError(f"expected {kind.form}, found nothing")
    return kind.parse(line.words, context)


def _merge(kind: Kind[Any], earlier: Any, later: Any, previous: _Ranked, this: _Ranked, context: Context) -> Any:
    """Within a rank, a line may add to the earlier ones or refine them. One that cancels them is a mistake."""
    merged = kind.merge(earlier, later) if kind.merge else later
    cancels = _same(merged, later) and not _same(earlier, later)
    refines = kind.amends(this.line.words, context) and not kind.amends(previous.line.words, context)
    if cancels and not refines and this.rank == previous.rank and this.line.words != previous.line.words:
        other = quote(" ".join((previous.line.keyword, *previous.line.words)))
        where = f" on line {previous.line.place.number}" if previous.line.place.number else ""
        raise InputError(f"given twice, with different values; keep either this or {other}{where}")
    return merged


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(one == other)


MAX_FILE_BYTES = 5 * MEGABYTE

Check = Callable[[Settings], Findings]


def read_settings(path: str | PathLike[str], overrides: Iterable[str] = (), checks: Iterable[Check] = ()) -> Settings:
    """The settings of a parameter file. Each of ``overrides`` is a line that takes the place of the file's own.

    ``checks`` add their findings to those of the sections. Raises one InputError that lists all the mistakes.
    """
    file, report = Path(path), Report(str(path))
    written = lines_of_text(read_text(file, MAX_FILE_BYTES), str(path), report)
    changes = lines_of_text("\n".join(overrides), "--set", report, numbered=False)
    if not (written or changes):
        report.raise_mistakes()
        raise InputError(f"{path} has no settings in it; 'madsopt init' writes a file to start from")
    return _read([written, changes], file.absolute(), None, checks, report)


def settings_from(
    *mappings: Mapping[str, Any],
    problem: Problem | None = None,
    checks: Iterable[Check] = (),
    known: Sequence[Known] = (),
) -> Settings:
    """The settings in mappings from keywords to values. A later mapping overrides an earlier one, as ``--set`` does.

    A value is the rest of a line as text, or a number, a bool, a path or a sequence. Without a ``problem``, the
    mappings state it, and may have further ``known`` constraints. Relative paths start from the working folder.
    """
    report = Report()
    return _read([lines_of_mapping(mapping, report) for mapping in mappings], None, problem, checks, report, known)


def settings_from_lines(stated: Mapping[str, Any], lines: Sequence[str], checks: Iterable[Check] = ()) -> Settings:
    """Each line overrides the mapping and the lines before it, as ``--set`` does."""
    report = Report()
    layers = [lines_of_mapping(stated, report), *(lines_of_text(line, "", report, numbered=False) for line in lines)]
    return _read(layers, None, None, checks, report)


def _read(
    layers: Sequence[Sequence[Line]],
    file: Path | None,
    problem: Problem | None,
    checks: Iterable[Check],
    report: Report,
    known: Sequence[Known] = (),
) -> Settings:
    given = KeywordLines(layers, report)
    context = Context(file.parent if file else Path.cwd())
    general = given.section(GeneralSettings, context)
    given.report_unknown(reject=general.reject_unknown_parameters)
    context = Context(general.problem_dir or context.folder)

    if problem is None:
        context = _with_problem(given, context, report, known)
    else:
        stated = (keyword.name for section in (VariableSettings, OutputSettings) for keyword in section.keywords())
        report.add(Error(name, "the problem is already given") for name in stated if name in report.given)
        context = replace(context, known_names=problem.variables.names, known_problem=problem)

    sections: dict[str, Any] = {
        name: general if section is GeneralSettings else given.section(section, context)
        for name, section in Settings.sections().items()
    }
    settings = Settings(context.problem, **sections, file=file, folder=context.folder, given=report.given)
    for check in (*RUN_CHECKS, *CLASS_CHECKS, *checks):
        try:
            report.add(check(settings))
        except Undecided:
            continue
    report.add(check_overwriting(settings, context.inputs))
    report.raise_mistakes()
    limits = settings.limits.with_overall_budget(len(settings.problem.outputs.signs))
    return replace(settings, limits=limits, notices=report.notices)


def _with_problem(given: KeywordLines, context: Context, report: Report, known: Sequence[Known]) -> Context:
    stated_outputs, names = given.section(OutputSettings, context), _names(given, context, report)
    goals = Goals(stated_outputs, names, report)
    outputs = goals.outputs()
    output_count = sum(abs(each.size) or 1 for each in stated_outputs.output_names)
    context = replace(context, known_names=names, output_count=output_count or len(stated_outputs.bb_output_type) or 1)
    context = replace(context, output_names=tuple(outputs.number_names()) if outputs else (), scope=goals.scope)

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
    if len(parts) < 3:
        return replace(context, known_problem=cast(Problem, _Partial(parts)))
    problem = Problem(**parts, known=KnownConstraints((*goals.known, *known), stated_outputs.equality_tolerance))
    later = [*drawn, *chain(*given.value("RECOURSE_VARIABLE", context))]
    return replace(context, known_problem=within_known(problem, later, report))


def _names(given: KeywordLines, context: Context, report: Report) -> tuple[str, ...] | None:
    dimension, names = given.value("DIMENSION", context), given.value("VARIABLE_NAMES", context)
    if "VARIABLE_NAMES" in report.unread:
        return None
    if not (dimension or names):
        report.add([Error("DIMENSION", "it is missing; add a line with the number of variables, as in 'DIMENSION 3'")])
        return None
    if dimension and names and len(names) != dimension:
        report.add([Error("VARIABLE_NAMES", f"expected {dimension} names (DIMENSION), found {len(names)}")])
        return None
    return tuple(names or (f"x{i}" for i in range(dimension)))


class _Partial:
    """Stands in for a problem that has mistakes, so that whatever needs only its sound parts is still checked."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.__dict__.update(parts)

    def __getattr__(self, name: str) -> Any:
        raise Undecided
