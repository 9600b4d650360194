"""Input decks with placeholders, and where in a simulator's output each value is found. None of it is ever run."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath

from madsopt.problem.errors import InputError
from madsopt.problem.text import MEGABYTE, quote, wide_encoding
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import expected, input_path, suggestion

MOST_TEMPLATE_BYTES = 200 * MEGABYTE
SUFFIXES = (".template", ".tmpl", ".tpl")
EXTRAS = ("MADSOPT_EVALUATION", "MADSOPT_WORKER", "MADSOPT_SEED")
"""Placeholders besides the variables."""
WAYS = ("AFTER", "PATTERN", "JSON", "COLUMN")
CHOICES = ("LAST", "FIRST", "MIN", "MAX", "MEAN")

_BRACES = "'{{'"
"""As a placeholder, this gives two braces."""
_PLACEHOLDER = re.compile(r"\{\{ *+('\{\{'|(?=[^{}\n,:]{0,200}?[^\W\d])[^{}\n,:]{1,200}?) *+(?::([^{}\n]{0,30}))?\}\}")
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?[0-9]{0,2}(?:(?:\.[0-9]{1,2})?[eEfgG]|d)?")


@dataclass(frozen=True)
class Template:
    name: str
    """Of the filled file, within an evaluation's folder."""
    source: Path
    text: str
    encoding: str
    """Gives back every byte of the source, line ends and byte-order mark included."""

    def placeholders(self) -> Iterator[re.Match[str]]:
        """Each with its name as group 1, and its format, if any, as group 2."""
        return _PLACEHOLDER.finditer(self.text)

    def fill(self, spelt: Mapping[str, str]) -> bytes:
        """``spelt`` has the exact spelling of each value, which is used where no format is given."""

        def value(match: re.Match[str]) -> str:
            if match[1] == _BRACES:
                return "{{"
            text, form = spelt[match[1]], (match[2] or "").rstrip()
            if not form or form[-1] not in "deEfgG":
                return format(text, form if form[:1] in "<>" else f">{form}")
            return format(round(float(text)) if form[-1] == "d" else float(text), form)

        return _PLACEHOLDER.sub(value, self.text).encode(self.encoding, "surrogateescape")


@dataclass(frozen=True)
class Pick:
    """How to find one output."""

    output: str
    way: str
    what: str
    file: str = ""
    """Within an evaluation's folder. Without one, standard output is read."""
    choice: str = "LAST"
    """Which of several values."""


def template() -> Kind[Template]:
    return Kind("a file with {{placeholders}}, and optionally a name for the filled copy", _template)


def pick() -> Kind[Pick]:
    return Kind(f"an output, {'|'.join(WAYS)} and a word, [FROM file], [{'|'.join(CHOICES)}]", _pick)


def _template(words: Words, context: Context) -> Template:
    if len(words) > 2:
        raise expected(template().form, words, "; put a name that has spaces in quotes")
    source = input_path().parse(words[:1], context)
    name = words[1] if len(words) == 2 else source.stem if source.suffix.lower() in SUFFIXES else source.name
    try:
        with source.open("rb") as file:
            data = file.read(MOST_TEMPLATE_BYTES + 1)
        encoding = _encoding(data)
        found = Template(_inside(name), source, data.decode(encoding, "surrogateescape"), encoding)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"cannot read {source}: it is a binary file; save it as plain text") from None
    if len(data) > MOST_TEMPLATE_BYTES:
        raise InputError(f"{source} is larger than the limit of {MOST_TEMPLATE_BYTES // MEGABYTE} MB")
    for match in found.placeholders():
        if fault := _fault(match[1], (match[2] or "").rstrip(), context):
            line = found.text.count("\n", 0, match.start()) + 1
            raise InputError(f"{source.name}, line {line}: {fault}")
    return found


def _encoding(data: bytes) -> str:
    """With the byte order spelt out, so that a mark is kept as it is. A code page passes through UTF-8 unharmed."""
    wide = wide_encoding(data)
    if wide in ("utf-16", "utf-32"):
        return wide + ("-le" if data.startswith(b"\xff") else "-be")
    return wide or "utf-8"


def _fault(name: str, form: str, context: Context) -> str:
    if name not in context.index_of and name not in (*EXTRAS, _BRACES):
        return f"{quote(name)} is not a variable (VARIABLE_NAMES){suggestion(name, (*context.names, *EXTRAS))}"
    if not (_FORMAT.fullmatch(form) and (form[-1:].isalpha() or re.fullmatch(r"[<>]?([1-9][0-9]?)?", form))):
        return f"expected a format such as .6e, 10.4f, 8d or 12, found {quote(form)}"
    return ""


def _inside(name: str) -> str:
    path = PurePath(name.replace("\\", "/"))
    if path.anchor or ".." in path.parts or not path.parts:
        raise InputError(f"expected the name of a file within the evaluation's own folder, found {quote(name)}")
    return str(path)


def _pick(words: Words, _: Context) -> Pick:
    if len(words) < 3 or words[1].upper() not in WAYS or not words[2].strip():
        raise expected(pick().form, words, suggestion(words[1], WAYS) if len(words) > 2 else "")
    output, way, what, *rest = words
    file, choice = "", ""
    while rest:
        word = rest.pop(0).upper()
        if word == "FROM" and rest and not file:
            file = _inside(rest.pop(0))
        elif word in CHOICES and not choice:
            choice = word
        else:
            raise expected(pick().form, words, "; put text that has spaces in quotes")
    if way.upper() == "PATTERN":
        _check_pattern(what)
    return Pick(output, way.upper(), what, file, choice or "LAST")


def _check_pattern(pattern: str) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = re.compile(pattern).groups
    except (re.error, OverflowError, RecursionError, ValueError) as error:
        raise InputError(f"{quote(pattern)} is not a regular expression: {error}") from None
    if groups != 1:
        raise InputError(f"expected one pair of brackets around the number in {quote(pattern)}, found {groups}")
