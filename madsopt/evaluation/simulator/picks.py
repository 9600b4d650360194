"""Picks named outputs from what a simulator printed or wrote: after a label, by a pattern, a JSON key or a column."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from madsopt.evaluation.gate import judge
from madsopt.evaluation.simulator.printed import lines_of, number
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.outputs import Outputs, Role
from madsopt.problem.text import quote
from madsopt.problem.variables import spell
from madsopt.settings.deck import Pick

MOST_JSON_STARTS = 1000
_SEPARATORS = ",;|\t "
_CHOOSE: dict[str, Callable[[list[float]], float]] = {"MIN": min, "MAX": max, "MEAN": lambda all: sum(all) / len(all)}


def pick_results(picks: Sequence[Pick], read: Callable[[str], str], trial: Trial, outputs: Outputs) -> Evaluation:
    """``read`` gives the text of a file, or of standard output for the name "", and may raise InputError."""
    by_name, read = {pick.output: pick for pick in picks}, cache(read)
    values = []
    for output in outputs.items:
        pick = by_name[output.name]
        try:
            values.append(pick_value(pick, read(pick.file)))
        except InputError as error:
            if output.role is not Role.EXTRA_O:
                return Evaluation(trial, None, f"cannot read {output.name} from {pick.file or 'the output'}: {error}")
            values.append(math.nan)
    return judge(trial, values, outputs, " ".join(map(spell, values)))


def pick_value(pick: Pick, text: str) -> float:
    words = list(_WAYS[pick.way](pick.what, text))
    if not words:
        raise InputError(f"nothing matches {pick.way} {quote(pick.what)}{_near_miss(pick, text)}")
    words = {"FIRST": words[:1], "LAST": words[-1:]}.get(pick.choice, words)
    values = []
    for word in words:
        if (value := number(word.strip())) is None:
            raise InputError(f"expected a number, found {quote(word)}")
        values.append(value)
    return math.nan if any(map(math.isnan, values)) else _CHOOSE.get(pick.choice, min)(values)


def _near_miss(pick: Pick, text: str) -> str:
    """Shows where a label stands in another case, or with something between it and its number."""
    found = list(re.finditer(rf"{re.escape(pick.what)}.*", text, re.IGNORECASE)) if pick.way == "AFTER" else []
    return f"; the label must be exact and run up to the number, in {quote(found[-1][0])}" if found else ""


def _after(label: str, text: str) -> Iterator[str]:
    """The word that follows a whole label. Unless a ``=`` or ``:`` marks it as a value, it must be a number."""
    start, end = (r"(?<!\w)" * label[0].isalnum()), (r"(?!\w)" * label[-1].isalnum())
    spaced = r"[ \t]+".join(map(re.escape, label.split()))
    leader = r"(?:(?:[ \t]*+\.){4,}+(?=[\s=:]))?"  # As in a table of contents; three dots are work in progress.
    for match in re.finditer(rf"{start}{spaced}{end}{leader}[ \t]*+([=:]?)[ \t]*+((?:[^\s;,]|,(?=\d))++)", text):
        word = match[2].rstrip(".")
        if match[1] or label[-1] in "=:" or number(word) is not None:
            yield word


def _pattern(pattern: str, text: str) -> Iterator[str]:
    return (match[1] or "" for match in re.finditer(pattern, text, re.MULTILINE))


def _json(key: str, text: str) -> Iterator[str]:
    """From each JSON document that starts a line and has the key. A list gives all of its values."""
    for document in _documents(text):
        with suppress(LookupError, TypeError, ValueError):
            found = _descend(document, key)
            for value in found if isinstance(found, list) else [found]:
                yield str(int(value)) if isinstance(value, bool) else value if isinstance(value, str) else _brief(value)


def _brief(value: Any) -> str:
    return "null" if value is None else "a list" if isinstance(value, list) else "an object"


def _documents(text: str) -> Iterator[Any]:
    """Numbers are left as they were spelt. Lines of log may come before, between and after."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    start, position, misses = re.compile(r'^[ \t]*(?=\{\s*"|\[)', re.MULTILINE), 0, 0
    while match := start.search(text, position):
        try:
            document, position = decoder.raw_decode(text, match.end())
        except (ValueError, RecursionError):
            if text[match.end()] == "{" and match.end() == match.start():
                raise InputError("its JSON is broken or cut short") from None
            if (misses := misses + 1) > MOST_JSON_STARTS:  # Each miss costs a count of the lines so far.
                start = re.compile(r'^(?=\{\s*")', re.MULTILINE)
            position = match.end() + 1
        else:
            yield document


def _descend(document: Any, key: str) -> Any:
    """``modes.0.hz`` and ``modes[0].hz`` are the same path. A key that itself holds dots is found too."""
    if isinstance(document, dict) and key in document:
        return document[key]
    for step in re.findall(r"[^.\[\]]+", key):
        if not isinstance(document, list | dict):
            raise TypeError
        document = document[int(step) if isinstance(document, list) else step]
    return document


def _column(name: str, text: str) -> Iterator[str]:
    """The cells under a name, in every table that has it, among lines of log and other tables."""
    separator, header = "", []
    for line in lines_of(text):
        marks = (mark for mark in _SEPARATORS if name in line and mark in line + " " and name in _cells(line, mark))
        if found := next(marks, None):
            separator, header = found, _cells(line, found)
        elif header and len(cells := _cells(line, separator)) == len(header):
            numbers = sum(number(cell) is not None for cell in cells)
            if 2 * numbers > len(cells) or (numbers and separator != " "):
                yield cells[header.index(name)]
            elif not numbers and all(any(map(str.isalpha, cell)) for cell in cells):
                header = []  # That of another table.


def _numbered_column(place: int, text: str) -> Iterator[str]:
    for line in lines_of(text):
        cells = re.split(r"\s*[,;]\s*|\s+", line.rstrip(",;"))
        if len(cells) >= place and 2 * sum(number(cell) is not None for cell in cells) > len(cells):
            yield cells[place - 1]


def _any_column(what: str, text: str) -> Iterator[str]:
    return _numbered_column(int(what), text) if re.fullmatch("[1-9][0-9]{0,5}", what) else _column(what, text)


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%| \t").rstrip("|")
    if separator == " ":
        return line.split()
    try:
        return [cell.strip() for row in csv.reader([line], delimiter=separator, skipinitialspace=True) for cell in row]
    except csv.Error:
        return []


_WAYS = {"AFTER": _after, "PATTERN": _pattern, "JSON": _json, "COLUMN": _any_column}
