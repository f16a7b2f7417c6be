"""The report's own resources, and writing a file in one step."""

import os
import secrets
import shutil
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path

from _ivflow.tasks.store.access import restrict


def resource(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def replace_file(path: Path, text: str, databases: Iterable[Path] = ()) -> None:
    """Readers see the old file or the new one, never a part, and only if they can read the `databases`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".ivflow-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            for database in databases:
                restrict(draft, database)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
