"""``madsopt ask``."""

from __future__ import annotations

import itertools
import json
import sys
from pathlib import Path

import click

from madsopt.cli import _options

WAITING = 4
FINISHED = 5


@click.command(short_help="Print points to evaluate by other means.")
@_options.params
@_options.overrides
@click.option("--count", "-n", type=click.IntRange(1), default=1, metavar="N", help="Ask for up to N points.")
@click.option("--outstanding", is_flag=True, help="Print the points that await a result, and ask for none.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(params: Path, overrides: tuple[str, ...], count: int, outstanding: bool, as_json: bool) -> None:
    """Print the next points of PARAMS, one per line: a number for 'madsopt tell', and then the coordinates.

    It carries on from the journal, and needs no BB_EXE. The exit status is 4 if there is no point until an outstanding
    one is told, and 5 if the run has finished.
    """
    from madsopt.api.exchange import exchange_for
    from madsopt.reporting.result import coordinates

    with exchange_for(params, overrides) as exchange:
        fresh = itertools.islice(iter(exchange.ask, None), count)
        tasks = list(exchange.driver.running.values() if outstanding else fresh)
        stop, variables = exchange.stop(), exchange.driver.settings.problem.variables

    if as_json:
        points = [{"number": t.number, "x": coordinates(variables, t.trial.x), "cheap": t.trial.cheap} for t in tasks]
        click.echo(json.dumps({"points": points, "variable_names": variables.names, "stop": stop and stop.sentence}))
    else:
        for task in tasks:
            click.echo(" ".join([str(task.number), *variables.spell(task.trial.x), *["cheap"] * task.trial.cheap]))
    if not (tasks or outstanding):
        click.echo(stop.sentence if stop else "There is no point until an outstanding one is told.", err=True)
        sys.exit(FINISHED if stop else WAITING)
