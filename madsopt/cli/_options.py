"""What the commands that read a parameter file share."""

from __future__ import annotations

from pathlib import Path

import click

params = click.argument("params", type=click.Path(path_type=Path))
overrides = click.option(
    "--set", "overrides", multiple=True, metavar="'KEYWORD VALUE'", help="Override a line of PARAMS. May be repeated."
)
