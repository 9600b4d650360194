"""What the cells of a table mean, and what separates them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

from madsopt.problem.text import to_number

SPACES = " "
"""As a separator: any run of spaces and tabs."""
SAMPLE = 200
"""So many lines decide the separator."""

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(?:\1\d{3})*(?:\.\d*)?", re.A)
_MISSING = re.compile(r"|-+|\?|n/?a|n\.a\.|null|none|fail(?:ed)?|error|err:\d+|#n/?[av]|#[\w/]+[!?]", re.I)
_DATE_OR_TIME = r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![\d.eE])|\d+:\d\d"
_NUMBER_LIKE = re.compile(rf"(?!{_DATE_OR_TIME})[(<>~$€£+\-\u2212]{{0,2}}[.,]?\d|\*+(?:$|[-+.\d])")
_UNIT = re.compile(r"[(\[].*[)\]]|[-%°].?|units?|[kMGmµun]?(?:m|g|s|Pa|N|W|V|A|Hz|J|K)|cm|min|h|deg|rad|bar|dB|EUR|USD")
_SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|mean|average):?", re.I)
_STATISTIC = re.compile(r"(?:min(?:imum)?|max(?:imum)?|median|count|avg|sd|st(?:d|andard)?[. ]*(?:dev\w*)?)[.:]?", re.I)
_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_SWAP_MARKS = str.maketrans(",.", ".,")


def readings(cell: str) -> tuple[float | None, float | None]:
    """The number that a cell spells if the decimal mark is a point, and if it is a comma."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell) if len(cell) < 50 and not re.search("[²³¹⁰-₉]", cell) else cell
        cell = cell.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    with_point = _with_point(cell)
    return with_point, (_with_point(cell.translate(_SWAP_MARKS)) if "," in cell or "." in cell else with_point)


def is_number(cell: str) -> bool:
    return readings(cell) != (None, None)


def is_missing(cell: str) -> bool:
    """Whether it is empty, or is how people and spreadsheets write that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    """Whether it is a number or a spoilt one: ``1.5k``, two that touch, or Fortran's stars. A date or time is not."""
    return bool(_NUMBER_LIKE.match(cell)) or is_number(cell)


def are_units(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words)


def is_summary(cell: str) -> bool:
    """Whether it labels a row that adds up the others."""
    return bool(_SUMMARY.fullmatch(cell))


def is_statistic(cell: str) -> bool:
    """Whether it may label a row that describes the others. ``min`` and ``max`` may also name scenarios."""
    return is_summary(cell) or bool(_STATISTIC.fullmatch(cell))


def split(lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number of the line on which each row starts, and its trimmed cells without the empty ones at its end."""
    if separator == SPACES:
        for number, line in enumerate(lines, 1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line.strip())]
        return
    reader, number = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True), 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells
        number = reader.line_num + 1


def find_separator(lines: Sequence[str]) -> str:
    """The one that cuts out the most digits as numbers. Spaces, which text holds too, must do better than that."""
    sample = [line[:10_000] for line in lines if re.search(r"\d", line)]
    sample = sample[:: max(len(sample) // SAMPLE, 1)]

    def rows(separator: str) -> list[list[str]]:
        return [cells for line in sample for _, cells in split([line], separator)]

    def digits(separator: str) -> int:
        cut = (row for line, row in zip(sample, rows(separator), strict=True) if separator in line)
        return sum(len(cell) for row in cut for cell in row if is_number(cell))

    def clean_rows(separator: str) -> int:
        return sum(all(is_number(cell) or is_missing(cell) for cell in row) for row in rows(separator))

    best = max("\t;,|", key=digits)
    return best if 2 * digits(best) > len(sample) and clean_rows(best) >= clean_rows(SPACES) else SPACES


def _with_point(cell: str) -> float | None:
    grouped = _GROUPED.fullmatch(cell)
    return to_number(cell.replace(grouped[1], "") if grouped else cell)
