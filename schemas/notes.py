"""The small facts that a stage stores beside its tables, for later stages and for the report.

They are part of the format, so a new field needs a default. The ingest stage's notes are a `Layout`.
"""

from datetime import datetime, timedelta

from pydantic import BaseModel, ConfigDict


class Notes(BaseModel):
    model_config = ConfigDict(frozen=True)


class RecordNotes(Notes):
    """Of any stage that stores records."""

    record_id: str | None = None


class SkippedFile(Notes):
    """A source that `source.on_bad_file` left out."""

    name: str
    sha256: str
    cause: str


class Clock(Notes):
    """For buckets under a day, of times with offsets."""

    zones: list[str] = []
    """Those whose offsets have fitted the source's. The buckets follow the first."""
    through: int = -(2**63)
    """The last instant that was compared with them, in seconds since 1970."""
    as_written_until: datetime | None = None
    """The time of the newest record that was stored before there was a clock."""


class SourceNotes(RecordNotes):
    """The part of the ingest stage's notes that is shown to people."""

    unit: list[str]
    time: str | None
    left_out: dict[str, str]
    units: dict[str, str] = {}
    clock: Clock | None = None


class Definitions(Notes):
    """What intervals mean. A pinned model suits only those that mean the same as its own."""

    variables: dict[str, str]
    trim: list[float]


class Changing(Notes):
    """How a column goes on changing after its records are written."""

    delay: timedelta = timedelta()
    rising: list[str] = []
    falling: list[str] = []
    """The keys of its profiles whose counts do so."""
    seen: datetime | None = None
    """The newest bucket at its last revision; None if none has been seen."""
    is_given: bool = False
    at_rest: datetime = datetime.max
    """The last bucket in which it has stopped changing."""


class AggregateNotes(RecordNotes):
    variables: list[str]
    definitions: Definitions
    given: list[str] = []
    """The variables that say what to expect, and are not judged."""
    aggregates: list[str] = []
    """The variables that are one number for each unit."""
    totals: list[str] = []
    """The aggregates that grow with the number of records: counts and sums, but not their ratios."""
    tags: dict[str, str] = {}
    """A name for each variable's meaning. A run learns only from the cells that have its tag."""
    earlier_tags: dict[str, str] = {}
    """The tag of every definition so far, by its hash."""
    renamed: dict[str, list[str]] = {}
    """The names that a column had before."""
    has_older: bool = False
    """Whether units that are older than `baseline.history` need a score."""
    every: str | None = None
    newest_record: datetime | None = None
    source_ends: datetime | None = None
    """The last bucket that the source itself has."""
    watched: list[str] = []
    """The columns that have profiles."""
    row: list[str] = []
    """Those in which two records must agree to be repeats."""
    changing: dict[str, Changing] = {}
    revised: dict[str, Changing] = {}
    """The columns that have changed in stored units since the night before."""
    waiting: dict[str, datetime] = {}
    """For each variable of a changing column, the last bucket that is judged."""
    unwatched: dict[str, str] = {}
    """Why each of some variables can no longer be worked out."""

    def tag(self, variable: str) -> str:
        return self.tags.get(variable) or f"{variable}={self.definitions.variables[variable]}"

    @property
    def all_tags(self) -> list[str]:
        return list(map(self.tag, self.variables))

    def is_trimmed(self, variable: str) -> bool:
        """Whether its bounds are other than its extremes."""
        return self.definitions.trim != [0, 1] and variable not in self.aggregates


class LatentNotes(Notes):
    definitions: Definitions


class LevelChange(Notes):
    """The buckets from a step in an entity's level until that level became usual, or until now."""

    entity: str
    variable: str | None = None
    started: datetime
    through: datetime
    is_settled: bool


class BaselineNotes(Notes):
    by: list[str]
    step: int
    """A bucket's length in seconds; 0 without a time column."""
    every: str | None
    method: int = 1
    """The version of the monitoring method that learnt it. A pinned run passes all of these notes on."""
    has_means: bool = False
    size: str = "auto"
    holidays: list[str] = []
    given: list[str] = []
    summer_time: str | None = None
    """These and `size` are the settings that it was learnt with."""
    level_changes: list[LevelChange] = []


class Flat(Notes):
    """Of a fit whose units share an interval or obey a linear relation."""

    free: list[str]
    """The variables that vary all the same."""
    ridge: list[list[float]]
    """What was added to Σ."""


class FitNotes(Notes):
    rank: int
    """The number of directions in which the fitted units vary."""
    flat: Flat | None = None


class DetectNotes(Notes):
    farness: dict[str, float]
    """The fields of `ivcore.Farness`."""
    method: int = 0
    """The version of the monitoring method in the release that made it."""
    is_pooled: bool = False
    """Whether all entities shared one baseline, as they do until one has enough units for its own."""


class StabilityNotes(Notes):
    refits: int


class Progress(Notes):
    """How far an entity had got in an alerting run."""

    reached: datetime
    """The newest bucket that it had finished."""
    seen: datetime
    """The newest that was judged, with records or without."""
    lag: int = 0
    """By how many buckets its records come later than the source's; negative if its clock is ahead."""


class Arrivals(Notes):
    """How the source's newest record has moved on from run to run."""

    newest: datetime
    seen_at: datetime
    """When a run first had it, on the clock of the buckets."""
    steps: list[timedelta]
    """How far it moved each time."""


class MonitorNotes(Notes):
    """How far the monitor has got. The latest alerting run's are remembered."""

    alerting: bool = False
    run_id: int = 0
    at: datetime | None = None
    """When it ran, in UTC."""
    buckets: str | None = None
    """How the buckets were made. Incidents do not carry over to buckets of another kind."""
    through: datetime | None = None
    """The latest bucket that the source had finished in any alerting run."""
    entities: dict[str, Progress] = {}
    arrivals: Arrivals | None = None
    columns: dict[str, str | None] = {}
    """What each column that the source ever had holds, as in `Layout.holds`; None once it is gone."""
    records: int = 0
    destinations: list[str] = []
    method: int = 1
    """The version of the monitoring method in the release that made the run."""


class Scan(Notes):
    """What a database held for each day. The days that differ in the next scan are fetched again."""

    at: datetime
    """When it was made, in UTC."""
    days: dict[str, str]
    """A digest for each ISO day, on the time column's own clock."""
    since: datetime | None = None
    """Runs that make no scan fetch the rows from then on, so the store may hold others than were scanned.
    The next scan therefore has them fetched even if they look unchanged."""
