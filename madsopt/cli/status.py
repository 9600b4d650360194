"""``madsopt status``."""

from __future__ import annotations

import json
import sys
from pathlib import Path

import click

from madsopt.cli import _options


@click.command()
@_options.params
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
def command(params: Path, as_json: bool) -> None:
    """Show how a run stands, while it goes on or after it.

    PARAMS is the parameter file or its journal. The run is not disturbed.
    """
    from madsopt.evaluation.saved import load_run
    from madsopt.reporting.status import print_status, status_json

    run = load_run(params)
    if as_json:
        click.echo(json.dumps(status_json(run), allow_nan=False))
    else:
        print_status(run, sys.stdout)
