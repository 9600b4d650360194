"""``madsopt export``."""

from __future__ import annotations

from pathlib import Path

import click

from madsopt.cli import _options
from madsopt.cli._output import OUTPUT, save


@click.command()
@_options.params
@click.option("-o", "--output", type=OUTPUT, default="-", help="The file to write, instead of standard output.")
@click.option(
    "--format",
    "layout",
    type=click.Choice(["csv", "json"], case_sensitive=False),
    help="By default json if the output's name ends in .json, and otherwise csv.",
)
@click.option("--decimal-comma", is_flag=True, help="Write 1,5;2 for 1.5,2, as spreadsheets in many countries expect.")
def command(params: Path, output: Path, layout: str | None, decimal_comma: bool) -> None:
    """Write every evaluation of a run as CSV or JSON.

    PARAMS is the parameter file or its journal. No text in the CSV can act as a formula in a spreadsheet.
    """
    suffix = output.suffix.lower()
    if not layout and suffix in (".xls", ".xlsx", ".ods"):
        raise click.UsageError(f"Only CSV and JSON are written. A spreadsheet opens {output.with_suffix('.csv')}.")
    as_json = layout == "json" if layout else suffix == ".json"
    if as_json and decimal_comma:
        raise click.UsageError("--decimal-comma applies only to CSV.")

    from madsopt.evaluation.saved import load_run
    from madsopt.reporting.export import export_csv, export_json

    run = load_run(params)
    if as_json:
        save(output, export_json(run), params, run.path)
    else:  # Without a byte-order mark, Excel misreads every letter beyond ASCII.
        text = export_csv(run, decimal_comma)
        save(output, text, params, run.path, "utf-8" if text.isascii() else "utf-8-sig")
