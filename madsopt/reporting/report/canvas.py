"""The look that all plots share, and how one becomes part of the page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from madsopt.problem.arrays import Array
from madsopt.problem.plain import plain

P = ParamSpec("P")

BLUE, ORANGE, RED, GREY, INK = "#2563eb", "#e8961e", "#d1352b", "#9aa5b4", "#1c2430"
WIDTH = 9.6  # inches
MOST_SHAPES = 600
"""More marks than this are drawn as pixels, which keeps the page small."""
LARGEST = 1e300
"""Simulators mark nonsense with the largest number there is, around which no axis can be laid."""

_STYLE: Any = {
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9.5,
    "grid.color": "#edf0f4",
    "legend.frameon": False,
    "svg.fonttype": "none",  # The browser draws the letters, so a name may be in any script.
    "svg.hashsalt": "madsopt",
    "text.parse_math": False,
    "xtick.color": "#5b6676",
    "ytick.color": "#5b6676",
}


def picture(draw: Callable[P, Figure]) -> Callable[P, str]:
    """Makes a function that draws a figure give an image's address, which holds the image. No script runs in one."""

    @wraps(draw)
    def address(*args: P.args, **kwargs: P.kwargs) -> str:
        svg = io.BytesIO()
        with matplotlib.rc_context(), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About missing glyphs and flat axes; neither spoils a plot.
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(_STYLE)
            draw(*args, **kwargs).savefig(svg, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
        return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

    return address


def panels(count: int, height: float, across: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, with rows of this height."""
    columns, rows = min(count, across), -(-count // across)
    figure = Figure(figsize=(WIDTH, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def dots(axes: Axes, x: Any, y: Any, colour: str, name: str, **style: Any) -> None:
    if len(x):
        style = {"marker": "o", "markersize": 3.5, "markeredgewidth": 0, "alpha": 0.55, **style}
        axes.plot(drawable(x), drawable(y), ls="", color=colour, label=name, rasterized=len(x) > MOST_SHAPES, **style)


def legend(figure: Figure) -> None:
    """One entry for each kind of mark in any of the panels."""
    marks = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    if marks:
        figure.legend(marks.values(), marks.keys(), loc="outside upper right", ncols=len(marks))


def log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}")
    axes.minorticks_off()


def drawable(values: Any) -> Array:
    numbers = np.array(values, dtype=float)
    return np.where(np.abs(numbers) < LARGEST, numbers, np.nan)


def label(name: str) -> str:
    text = "".join(letter for letter in plain(name) if letter.isprintable())
    return text if len(text) <= 40 else text[:39] + "\N{HORIZONTAL ELLIPSIS}"
