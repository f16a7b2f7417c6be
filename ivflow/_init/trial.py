"""Tries a config before it is written, so that `init` leaves none that cannot run."""

import tomllib
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any

from _ivflow.config.templates import assignment
from _ivflow.errors import InputError
from _ivflow.flows.launch import dry_run
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.finder import Sources
from ivflow._init.excerpt import Excerpt


def try_out(text: str, config: Path, sources: Sources, excerpt: Excerpt | None) -> None:
    """A config that fails on the `excerpt` may only need more records, so the whole source then decides."""
    if excerpt:
        document = tomllib.loads(text)
        document["source"] = excerpt.source(document["source"])
        with suppress(InputError), Sources(excerpt.records) as some:
            return _run(document, config, some)
    return _run(tomllib.loads(text), config, sources)


def _run(document: dict[str, Any], config: Path, sources: Sources) -> None:
    """Run as far as the verdicts, on this machine and in a database that is then thrown away."""
    for section in ("report", "schedule"):
        document.pop(section, None)
    document.get("execution", {}).pop("address", None)
    is_pinned = document.get("fit", {}).pop("from_run", None)  # its model is in the real database
    with (
        TemporaryDirectory(prefix="ivflow-") as scratch,
        # Beside the config, since paths start from its folder.
        NamedTemporaryFile(
            "w", encoding="utf-8", dir=config.parent, prefix=".ivflow-", suffix=".toml"
        ) as file,
    ):
        document["database"] = str(Path(scratch, "trial.duckdb"))
        file.write("\n".join(assignment(key, value) for key, value in document.items()))
        file.flush()
        request = Request(Path(file.name), to_stage="aggregate" if is_pinned else "detect")
        try:
            dry_run(request, sources)
        except InputError as error:
            how = "a run would fail like this, so no config was written; init takes --set KEY=VALUE"
            raise InputError(
                error.message.replace(file.name, str(config)), "\n  ".join(filter(None, [error.hint, how]))
            ) from None
