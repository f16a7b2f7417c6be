"""What a run builds on when `source.lookback` or `baseline.history` lets buckets settle."""

from _ivflow.config.settings import Settings
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.graph import STAGES, upstream
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.files import SourceFile, Wanted
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.archive import Base, latest_run
from _ivflow.tasks.store.catalog import Catalog


def base_of(request: Request, settings: Settings, catalog: Catalog) -> Base | None:
    """None if no bucket is settled. Without the keys, those that the source lacks stay settled."""
    if not settings.source.time:
        return None
    run = latest_run(catalog)
    if not (settings.settles or run.recipe):
        return None
    stages = [each for each in STAGES if each.name in (*upstream("aggregate"), "aggregate")]
    source = settings.source
    # Without [baseline], a pinned model decides whether means are needed.
    place = [source.paths, source.database, source.query, not settings.baseline and settings.fit.from_run]
    recipe = fingerprint([place, [[each.version, each.keys(settings)] for each in stages]])
    return Base(
        run, recipe, recipe != run.recipe or not settings.settles or bool(request.forces("aggregate"))
    )


def find_sources(
    request: Request, settings: Settings, sources: Sources, catalog: Catalog
) -> list[SourceFile]:
    """A database is asked only for the rows that are not settled."""
    base = base_of(request, settings, catalog) if settings.source.query else None
    since = base.since() if base else None
    return sources.find(settings, Wanted(since, None) if since else None)
