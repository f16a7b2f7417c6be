"""What a user asks a run to do."""

from dataclasses import dataclass
from pathlib import Path

from _ivflow.config.loading import load_settings
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.flows.graph import NAMES, stage_named


@dataclass(frozen=True)
class Request:
    config: Path
    overrides: tuple[str, ...] = ()
    from_stage: str | None = None
    """Rerun this stage and the later ones, even if they are stored."""
    to_stage: str | None = None
    """Run no stage after this one."""
    only: str | None = None
    """Rerun this stage and run no other."""
    force: bool = False

    def __post_init__(self) -> None:
        for name in filter(None, (self.from_stage, self.to_stage, self.only)):
            stage_named(name)
        if self.only and (self.from_stage or self.to_stage):
            raise InputError("--only cannot be combined with --from or --to")
        if self.from_stage and not self.allows(self.from_stage):
            raise InputError(f"--from {self.from_stage} comes after --to {self.to_stage}")

    def settings(self) -> Settings:
        return load_settings(self.config, self.overrides)

    def allows(self, stage: str) -> bool:
        return NAMES.index(stage) <= NAMES.index(self.only or self.to_stage or NAMES[-1])

    def forces(self, stage: str) -> str | None:
        """The flag, if any, that makes `stage` run even if it is stored."""
        if not self.allows(stage):
            return None
        if self.only:
            return "--only" if stage == self.only else None
        if self.from_stage:
            return "--from" if NAMES.index(stage) >= NAMES.index(self.from_stage) else None
        return "--force" if self.force else None
