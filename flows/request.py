"""What a user asks a run to do."""

from dataclasses import dataclass
from pathlib import Path

from _ivflow.config.loading import load_settings
from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, suggest
from _ivflow.flows.graph import NAMES, downstream


@dataclass(frozen=True)
class Request:
    config: Path
    overrides: tuple[str, ...] = ()
    from_stage: str | None = None
    """Rerun this stage and those downstream of it, even if they are stored."""
    to_stage: str | None = None
    """Run no stage that the plan lists after this one."""
    only: str | None = None
    """Rerun this stage and run no other."""
    force: bool = False
    alerts: bool = True
    entities: tuple[str, ...] = ()
    """With `since` and `until`, these narrow what `from_stage` or `force` redoes."""
    since: str | None = None
    until: str | None = None

    def __post_init__(self) -> None:
        for name in filter(None, (self.from_stage, self.to_stage, self.only)):
            if name not in NAMES:
                raise InputError(f'there is no stage "{name}"', suggest(name, NAMES, "stages"))
        if self.only and (self.from_stage or self.to_stage):
            raise InputError("--only cannot be combined with --from or --to")
        if self.from_stage and not self.allows(self.from_stage):
            raise InputError(f"--from {self.from_stage} comes after --to {self.to_stage}")
        if self.is_narrowed and not (self.from_stage or self.force):
            hint = "add one of those"
            raise InputError("--entity, --since and --until say what --from or --force redoes", hint)

    @property
    def selection(self) -> Selection:
        return Selection.of(self.entities, self.since, self.until)

    @property
    def is_narrowed(self) -> bool:
        return self.selection != Selection()

    @property
    def is_alerting(self) -> bool:
        """A run with overrides, or a partial one, is an experiment: it leaves alerts to the next full run."""
        return self.alerts and not (self.overrides or self.to_stage or self.only)

    def settings(self) -> Settings:
        settings = load_settings(self.config, self.overrides)
        if self.is_narrowed and not settings.source.time:
            raise InputError("--entity, --since and --until need source.time, the column with the timestamps")
        return settings

    def allows(self, stage: str) -> bool:
        """Whether `stage` may be computed. If not, it can still be reused."""
        if self.only:
            return stage == self.only
        return not self.to_stage or NAMES.index(stage) <= NAMES.index(self.to_stage)

    def forces(self, stage: str) -> str | None:
        """The flag, if any, that makes `stage` run even if it is stored."""
        if not self.allows(stage):
            return None
        if self.only:
            return "--only"
        # Aggregate brings the selected units into the run, and the files need not be read again.
        first = "aggregate" if self.is_narrowed else self.from_stage
        if first and stage not in (first, *downstream(first)):
            return None
        if self.from_stage:
            return "--from"
        return "--force" if self.force else None
