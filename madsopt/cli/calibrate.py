"""``madsopt calibrate``."""

from __future__ import annotations

from typing import Any

import click

from madsopt.cli import run


@click.command(params=list(run.command.params), short_help="Find the parameter values that match observed data.")
@click.pass_context
def command(context: click.Context, /, overrides: tuple[str, ...], **options: Any) -> None:
    """Find which values of the parameters in PARAMS make a stochastic simulator match the observations.

    It runs a pilot, prunes each parameter's values in turn, and validates those that survive. It is 'madsopt run'
    with CALIBRATION yes, so it has the same journal, workers and files.

    \b
    Exit status:
      0  some values survive     3    no value of some parameter is reliable
      1  no run was usable       130  stopped by SIGINT
      2  bad input               143  stopped by SIGTERM
    """
    context.invoke(run.command, overrides=(*overrides, "CALIBRATION yes"), **options)
