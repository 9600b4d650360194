"""What the commands that read a parameter file share."""

from __future__ import annotations

import re
from pathlib import Path

import click


def _whole_lines(_: click.Context, __: click.Parameter, lines: tuple[str, ...]) -> tuple[str, ...]:
    """The shell splits a line that has no quotes, and the Windows prompt one that has single quotes."""
    for line in lines:
        if re.fullmatch(r"'?\w+", line):
            raise click.BadParameter('put the keyword and its value in quotes, as in --set "MAX_BB_EVAL 200".')
    return lines


params = click.argument("params", type=click.Path(path_type=Path))
overrides = click.option(
    "--set",
    "overrides",
    multiple=True,
    callback=_whole_lines,
    metavar="'KEYWORD VALUE'",
    help="Override a line of PARAMS. May be repeated.",
)
