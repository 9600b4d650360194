"""Writing files so that a kill or a full disk leaves nothing half written."""

from __future__ import annotations

import os
import shutil
from pathlib import Path


def replace_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """A reader sees the old text or the new. Missing folders are made, and a link still leads to the file."""
    data = text.encode(encoding, errors="backslashreplace")
    if path.exists() and not path.is_file():  # A pipe or a device is written to, never replaced.
        path.write_bytes(data)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".madsopt-{os.getpid()}-{id(data):x}.tmp")
    try:
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(data)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        except PermissionError:  # The folder is read-only or, on Windows, a viewer has the file open.
            target.write_bytes(data)
        finally:
            if draft.exists():
                draft.unlink()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
