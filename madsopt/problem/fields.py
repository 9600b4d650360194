"""How a value is written in a field of an input deck, and so which values a simulator can be given."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from decimal import ROUND_DOWN, ROUND_HALF_EVEN, Context, Decimal

_FORMAT = re.compile(r"([<>]?)([+ ]?)(#?)(0?)([0-9]{0,2})(?:\.([0-9]{1,2})(?=[eEfgG]))?([deEfgG]?)")
_ROUNDINGS = (ROUND_HALF_EVEN, ROUND_DOWN)
"""Rounding up may need one more column than there is."""


@dataclass(frozen=True)
class Field:
    """A format as in C. Whatever the value, its text is never wider than a width that is given."""

    align: str = ""
    sign: str = ""
    alternate: str = ""
    zeros: str = ""
    width: int = 0
    decimals: int | None = None
    letter: str = ""
    real: bool = False
    """Whether a field without a letter always has a decimal point, which Fortran would otherwise put in itself."""
    whole: bool = False
    """Whether the simulator reads an integer, so that a value too wide for its digits cannot take an exponent."""

    @classmethod
    def parse(cls, form: str) -> Field | None:
        if not (match := _FORMAT.fullmatch(form)):
            return None
        align, sign, alternate, zeros, width, decimals, letter = match.groups()
        if not letter and (sign or alternate or zeros):
            return None
        return cls(align, sign, alternate, zeros, int(width or 0), None if decimals is None else int(decimals), letter)

    @property
    def exact(self) -> bool:
        """Whether every value is written as it is."""
        return not (self.width or self.letter)

    def text(self, value: float) -> str:
        """The value as the format writes it or, if that is too wide, the nearest value that fits."""
        text = self._usual(value)
        if self.width and len(text) > self.width:
            text = self._squeezed(float(text))
        return text.ljust(self.width) if self.align == "<" else text.rjust(self.width)

    def held(self, value: float) -> float:
        """The value that a simulator reads."""
        return float(self.text(value)) + 0.0 if math.isfinite(value) else value

    def _usual(self, value: float) -> str:
        if not self.letter:
            text = str(int(value)) if value.is_integer() and not self.real and abs(value) < 1e16 else repr(value)
            return text.replace("e", ".0e") if self.real and "." not in text else text
        padding = f"0{self.width}" * bool(self.zeros and self.width)
        decimals = "" if self.decimals is None else f".{self.decimals}"
        form = f"{self.align}{self.sign}{self.alternate}{padding}{decimals}{self.letter}"
        return format(round(value) if self.letter == "d" else value, form)

    def _squeezed(self, value: float) -> str:
        """Fewer digits, in a plain or an exponential form with nothing to spare. A real keeps its decimal point."""
        if self.letter == "d" or (not self.letter and self.whole):
            return str(min(max(round(value), 1 - 10 ** (self.width - 1)), 10**self.width - 1))
        exact, width = Decimal(repr(value)), self.width
        nearby = [Context(digits, how).plus(exact) for digits in range(min(width, 17), 0, -1) for how in _ROUNDINGS]
        nearby += [round(exact, min(width, 25) - 1 - (value < 0))] if abs(value) < 1 and width > 1 else []
        texts = [text for near in nearby for text in _spellings(near)]
        texts += ["-" * (value < 0) + "9" * (width - 1 - (value < 0)) + ".", "0.", "0"]
        fitting = (text for text in texts if len(text) <= width and text.strip("-."))
        best = min(fitting, key=lambda text: abs(Decimal(text) - exact))
        return best.upper() if self.letter in ("E", "G") else best


def _spellings(value: Decimal) -> list[str]:
    """The most usual first."""
    plain, (mantissa, exponent) = f"{value.normalize():f}", f"{value.normalize():e}".split("e")
    plain, mantissa = (text if "." in text else text + "." for text in (plain, mantissa))
    return [plain, re.sub(r"^(-?)0\.(?=\d)", r"\1.", plain), f"{mantissa}e{int(exponent)}"]
