"""Keeps text from users and simulators as text."""

import re

# Control characters but tab and newline, line separators, overrides of the writing direction, and lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: str, lines: bool = False) -> str:
    """The text with whatever would steer a terminal spelt out, on one line unless ``lines`` is set."""
    text = text.replace("\r\n", "\n")
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text if lines else text.replace("\n", " "))
