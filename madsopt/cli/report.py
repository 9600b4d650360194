"""``madsopt report``."""

from __future__ import annotations

from pathlib import Path

import click

from madsopt.cli import _options
from madsopt.cli._output import OUTPUT, save
from madsopt.problem.extras import needs_extra


@click.command()
@_options.params
@click.option(
    "-o", "--output", type=OUTPUT, help="The page to write. By default params.txt gives params.html, beside it."
)
def command(params: Path, output: Path | None) -> None:
    """Write a page about a run, with plots, that works offline.

    PARAMS is the parameter file or its journal. The run may still be going on.
    """
    if output and output.suffix.lower() in (".pdf", ".png", ".svg", ".doc", ".docx"):
        raise click.UsageError(f"Only HTML is written. A browser opens {output.with_suffix('.html')}, and prints it.")

    from madsopt.evaluation.saved import load_run

    run = load_run(params)
    with needs_extra("report", "a report"):
        from madsopt.reporting.report.page import render

    save(output or run.path.with_suffix("").with_suffix(".html"), render(run), params, run.path)
