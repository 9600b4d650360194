"""``madsopt init``: write a parameter file and a simulator to start from."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from pathlib import Path

import click

from madsopt.problem.errors import InputError
from madsopt.problem.plain import plain

_STARTER = Path(__file__).with_name("_starter")
_FILES = ("params.txt", "simulator.py")


@click.command(short_help="Write a commented parameter file and a simulator to start from.")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def command(folder: Path) -> None:
    """Write params.txt and simulator.py, a small problem that runs as it is, in FOLDER or here.

    Nothing is overwritten.
    """
    params, simulator = paths = [folder / name for name in _FILES]
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise InputError(f"{taken[0]} exists already, so nothing was written. Name a new folder: madsopt init FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        text = (_STARTER / path.name).read_text(encoding="utf-8")
        path.write_text(text.replace("$PYTHON", f"${_python()}"), encoding="utf-8")
    typed = f'"{params}"' if os.name == "nt" else shlex.quote(str(params))
    click.echo(plain(f"Wrote {params} and {simulator}. Run them with: madsopt run {typed}"))


def _python() -> str:
    """A name that also works on a colleague's machine, if there is one. On Windows, python3 may only open a shop."""
    return next(filter(shutil.which, ("python", "py") if os.name == "nt" else ("python3", "python")), sys.executable)
