"""From the text of a parameter file to its lines: a keyword, its words, and where they were written."""

from __future__ import annotations

import re
from dataclasses import dataclass

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote

_CLOSING_QUOTE = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}
_KEYWORD = re.compile(r"\s*([^\s=:#(\[*]*)\s*[=:]?")
_WORD = re.compile(r"\S+")
_VALUE_THEN_COMMENT = re.compile(r"([-+.0-9eE]*[0-9.]|[^#]*[)\]])#")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff]")
_SPECIAL = re.compile(f"[#{''.join(_CLOSING_QUOTE)}]|{_CONTROL.pattern}")


@dataclass(frozen=True, order=True)
class Place:
    """A line of a file or, with number 0, another source such as ``--set``."""

    source: str
    number: int = 0

    def __str__(self) -> str:
        return f"{self.source}, line {self.number}" if self.number else self.source


@dataclass(frozen=True)
class Line:
    keyword: str
    """As it was written, in capitals."""
    words: tuple[str, ...]
    place: Place


def keyword_of(text: str) -> tuple[str, str]:
    """The keyword in capitals, and the rest of the line. ``KEYWORD = value`` and ``X0(1 2)`` are plain enough."""
    match = _KEYWORD.match(text)
    assert match
    return match[1].upper(), text[match.end() :]


def split_words(text: str) -> tuple[str, ...]:
    """Split at spaces, up to a comment. A word that starts with a quote runs to the matching one; nothing escapes."""
    if not _SPECIAL.search(text):
        return tuple(text.split())
    words: list[str] = []
    position = 0
    while (match := _WORD.search(text, position)) and not match[0].startswith("#"):
        word, position = match[0], match.end()
        if word[0] in _CLOSING_QUOTE:
            position = text.find(_CLOSING_QUOTE[word[0]], match.start() + 1) + 1
            if not position:
                raise InputError(f"the quote that opens {quote(text[match.start() :].rstrip())} is never closed")
            word = text[match.start() + 1 : position - 1]
        elif "#" in word and (value := _VALUE_THEN_COMMENT.match(word)):
            word, position = value[1], len(text)
        words.append(printable(word))
    return tuple(words)


def printable(word: str) -> str:
    """Refuse control characters here, so that no later message, path or command has to mind them."""
    if _CONTROL.search(word):
        raise InputError(f"{quote(word)} holds a control character")
    return word
