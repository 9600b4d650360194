"""The screen, and the final summary on it. Its labels are NOMAD's, for the scripts that look for them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TextIO, cast

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from madsopt.io.text import escape_controls, wrapped
from madsopt.problem import Problem
from madsopt.problem.proposer import Answer, Outcome
from madsopt.problem.variables import format_number
from madsopt.reporting.answer import (
    SHOWN,
    alternatives_table,
    front_table,
    limits_table,
    outputs_table,
    ranges_table,
    variables_table,
)
from madsopt.reporting.fit import fit_figures, strong_correlations
from madsopt.reporting.formatting import clock, counted
from madsopt.reporting.result import ResultTable, findings_tables, is_telling, searches_table


class Screen:
    """A stream that may be lost, to a closed pipe or a full disk, without ending the run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.encoding = getattr(stream, "encoding", None) or "utf-8"
        self.lost: OSError | None = None
        # Text is never read as markup, and lines are left whole for the terminal to wrap.
        self.console = Console(file=cast(IO[str], self), markup=False, emoji=False, highlight=False, soft_wrap=True)
        self.interactive = self.isatty() and self.console.is_interactive
        if not self.isatty():
            self.console.size = (1_000_000, 25)

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.lost = error
            # Python flushes the stream again as it exits, and would turn that failure into the exit status.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())


_LABEL_WIDTH = 26
_NARROWEST = 24
"""Any number fits in so many columns."""
_GAP = 3
_OF_THE_METHOD = ("iterations", "searches", "steps")
_STYLES = {
    "violated": "red",
    "fixed": "dim",
    **dict.fromkeys(("at lower bound", "at upper bound", "active", "undetermined", "unknown"), "yellow"),
}


def print_summary(console: Console, problem: Problem, outcome: Outcome, most_rows: int | None) -> None:
    """The answer comes first, and the method's statistics last. Any warnings are the caller's to show after it."""
    answer, counts = outcome.answer, outcome.counts
    console.print()
    print_text(console, escape_controls(outcome.stop.sentence, lines=True), "bold")
    for kind, style in (("feasible", "bold green"), ("infeasible", "bold yellow")):
        if answer and outcome.status == kind:
            print_line(console, f"Best {kind} solution", _solution(problem, answer, outcome.number), style)
        else:
            print_line(console, f"Best {kind} solution", "Undefined.")
    if answer and len(answer.front) > 1:
        print_line(console, "Chosen as", "the point of the front that is nearest to being best in every objective")
    print_line(console, "Blackbox evaluations", str(counts.evaluations))
    others = {"Failed evaluations": counts.failures, "Cache hits": counts.cache_hits, "Cheap evaluations": counts.cheap}
    for label, count in others.items():
        if count:
            print_line(console, label, str(count))
    print_line(console, "Time", clock(counts.seconds))
    for label, path in (("Folder of the best", outcome.folder), *(("Written", path) for path in outcome.files)):
        if path:
            console.print(f"{label}: ".ljust(_LABEL_WIDTH) + short_path(path))

    for table in _tables(problem, outcome):
        console.print()
        print_table(console, table, most_rows)


def short_path(path: Path) -> str:
    """From the current folder, if the file is within it."""
    try:
        return escape_controls(str(path.relative_to(Path.cwd())))
    except (ValueError, OSError):
        return escape_controls(str(path))


def _tables(problem: Problem, outcome: Outcome) -> Iterator[ResultTable]:
    answer, findings = outcome.answer, outcome.findings
    if answer and answer.front:
        of_the_answer = [front_table(problem, answer)]
    elif answer:
        of_the_answer = [variables_table(problem, answer, findings), outputs_table(problem.outputs, answer, findings)]
    else:
        of_the_answer = []
    study_comes_first = "calibration" in findings
    yield from () if study_comes_first else of_the_answer
    if answer and (fit := findings.get("fit")):
        yield fit_figures(fit)
        yield from strong_correlations(problem.variables.names, fit)
    of_the_study = {key: value for key, value in findings.items() if key not in (*SHOWN, *_OF_THE_METHOD, "warnings")}
    yield from findings_tables({**(answer.figures if answer else {}), **of_the_study})
    yield from of_the_answer if study_comes_first else ()
    if answer:
        yield from limits_table(problem, answer, findings)
        yield from ranges_table(problem, answer, findings)
    yield from alternatives_table(problem, findings)
    if sentence := findings.get("outlook"):
        yield ResultTable("", [], [], escape_controls(sentence))
    if is_telling(searches := findings.get("searches", ())):
        yield searches_table(searches)
    yield from findings_tables({"steps": findings.get("steps", [])})


def _solution(problem: Problem, answer: Answer, number: int) -> str:
    x = " ".join(problem.variables.formatted(answer.x))
    return f"#{number} ( {x} )  Evaluation OK  f = {format_number(answer.f)}  h = {format_number(answer.h)}"


def print_text(console: Console, text: str, style: str = "") -> None:
    console.print(wrapped(text, console.width), style=style)


def print_line(console: Console, label: str, value: str, style: str = "") -> None:
    label = f"{label}: ".ljust(_LABEL_WIDTH)
    lines = wrapped(value, max(console.width - len(label), _NARROWEST))
    console.print(Text.assemble(label, (lines.replace("\n", "\n" + " " * len(label)), style)))


def print_table(console: Console, table: ResultTable, most_rows: int | None) -> None:
    if table.title:
        console.print(table.title, style="bold")
    if table.header:
        _print_grid(console, table, most_rows)
    else:
        for label, value in table.rows:
            print_line(console, label, value)
    if table.note:
        print_text(console, table.note, "dim" if table.rows else "")


def _print_grid(console: Console, table: ResultTable, most_rows: int | None) -> None:
    # Of too many rows, those with a remark are the last to go.
    remarkable_first = sorted(range(len(table.rows)), key=lambda i: _STYLES.keys().isdisjoint(table.rows[i][1:]))
    chosen = sorted(remarkable_first[:most_rows])
    if table.is_sampled and len(chosen) > 1:
        chosen = [round(k * (len(table.rows) - 1) / (len(chosen) - 1)) for k in range(len(chosen))]
    rows = [table.rows[i] for i in chosen]
    columns = [j for j, heading in enumerate(table.header) if heading or any(row[j] for row in rows)]
    numeric, cells = table.numeric, [[row[j] for row in (table.header, *rows)] for j in columns]
    widths = _widths(cells, console.width)

    drawn = Table(box=box.SIMPLE_HEAD if console.is_terminal else None, show_edge=False, pad_edge=False)
    for j, width in zip(columns, widths, strict=False):
        drawn.add_column(Text(table.header[j]), justify="right" if numeric[j] else "left", overflow="fold", width=width)
    for row in rows:
        drawn.add_row(*(Text(row[j], _STYLES.get(row[j], "")) for j in columns[: len(widths)]))
    for line in console.render_lines(drawn, pad=False):
        text = Text.assemble(*((segment.text, segment.style or "") for segment in line))
        text.rstrip()
        console.print(text)
    if len(rows) < len(table.rows):
        where = " between these" * table.is_sampled
        print_text(console, f"and {len(table.rows) - len(rows)} more{where}; POINT_DISPLAY_LIMIT shows them", "dim")
    if hidden := len(columns) - len(widths):
        print_text(console, f"and {counted(hidden, 'more column')}, for which this terminal is too narrow", "dim")


def _widths(columns: Sequence[Sequence[str]], room: int) -> list[int]:
    """For as many columns as fit. Cells are broken between words, and only a very long word within itself."""
    least = [
        min(max(cell_len(word) for cell in cells for word in cell.split() or [""]), _NARROWEST) for cells in columns
    ]
    while len(least) > 2 and sum(least) + _GAP * (len(least) - 1) > room:
        least.pop()
    widths = [max(map(cell_len, cells)) for cells in columns[: len(least)]]
    while sum(widths) + _GAP * (len(widths) - 1) > room and widths != least:
        widths[max(range(len(widths)), key=lambda j: widths[j] - least[j])] -= 1
    return widths
