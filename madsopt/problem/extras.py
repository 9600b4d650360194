"""Says how to install what an optional feature needs."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from importlib.util import find_spec

from madsopt.problem.errors import InputError


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Put the imports of an extra inside this. ``purpose`` starts the message: ``a report``."""
    try:
        yield
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing == "madsopt":
            raise
        raise InputError(f"{purpose} needs {missing}, from the extra '{extra}'. {_how_to_install(extra)}") from None


def _how_to_install(extra: str) -> str:
    """Name the packages themselves: madsopt may have come from a clone or a wheel that is no longer there."""
    try:
        declared = metadata.requires("madsopt") or []
    except metadata.PackageNotFoundError:
        declared = []
    lines = (line.replace('"', "'").partition(";") for line in declared)
    packages = [package.strip() for package, _, marker in lines if f"extra == '{extra}'" in marker]
    if not packages:
        return f'Install it, in the clone of madsopt, with: pip install ".[{extra}]"'
    return f"Install it with: {_installer()} " + " ".join(f'"{package}"' for package in packages)


def _installer() -> str:
    """The command that installs into this environment. One that uv made has no pip of its own."""
    python = subprocess.list2cmdline([sys.executable]) if os.name == "nt" else shlex.quote(sys.executable)
    if find_spec("pip"):
        return f"{python} -m pip install"
    return f"uv pip install --python {python}" if shutil.which("uv") else f"pip --python {python} install"
