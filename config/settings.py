"""Every config key, with its type, default and limits."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from _ivflow.config.alerts import Alerts
from _ivflow.config.baseline import Baseline
from _ivflow.config.environment import expanded
from _ivflow.config.execution import Execution
from _ivflow.config.latent import Latent
from _ivflow.config.schedule import Schedule
from _ivflow.config.section import Names, Section
from _ivflow.config.source import Source
from _ivflow.errors import InputError
from ivcore.rules import RULES, default_reweighting

Share = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Level = Annotated[float, Field(gt=0)]
if TYPE_CHECKING:
    FlaggingRule = str
    ReweightingRule = str
else:
    FlaggingRule = Literal[*RULES]
    ReweightingRule = Literal[*(name for name, rule in RULES.items() if rule.reweighting), "none"]


class Dedupe(Section):
    exact: bool = False
    ignore: Names = []
    require: Names = []
    rename: dict[str, str] = {}
    key: Names = []
    keep_highest: str | None = None

    @model_validator(mode="after")
    def _each_key_has_a_use(self) -> Self:
        if self.ignore and not self.exact:
            raise ValueError("ignore applies to exact duplicates: set exact = true")
        if self.keep_highest and not self.key:
            raise ValueError("keep_highest chooses among the records of an item: set key")
        return self


class Assign(Section):
    columns: Annotated[Names, Field(min_length=1)]
    model: Literal["median", "mcd"] = "median"
    tied: Literal["compete", "lose"] = "compete"
    second_key: Names = []


class Aggregate(Section):
    trim: Annotated[list[Share], Field(min_length=2, max_length=2)] = [0.0, 1.0]
    swap_bounds: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.trim[0] >= self.trim[1]:
            raise ValueError("trim is a lower and a higher quantile, such as [0.01, 0.99]")
        return self


class Quality(Section):
    ignore: Names = []


def _with_defaults(values: Any, rule_key: str, **levels: str) -> Any:
    """`levels` gives, for each key, the attribute of the chosen rule that holds its default."""
    if not isinstance(values, dict) or not isinstance(name := values.get(rule_key), str):
        return values
    defaults = {key: getattr(RULES.get(name), attribute, None) for key, attribute in levels.items()}
    return {key: level for key, level in defaults.items() if level} | values


def _check_level(rule: str, name: str, level: float) -> None:
    if level >= (limit := RULES[rule].level_limit if rule in RULES else 1):
        raise ValueError(f'{name} is {level:g}, and levels of the rule "{rule}" lie between 0 and {limit:g}')


def _shrinkage(value: Any) -> Any:
    if value != "auto" and not (type(value) in (int, float) and 0 <= value <= 1):
        raise ValueError(f'{value!r} is neither "auto" nor a number from 0 to 1')
    return value if value == "auto" else float(value)


class Fit(Section):
    subset: Annotated[float, Field(ge=0.5, le=1)] = 0.75
    reweight: ReweightingRule = "farness"
    level: Level = 0.95
    shrinkage: Annotated[float | str, BeforeValidator(_shrinkage)] = 0.0
    from_run: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        if isinstance(values, dict):
            values = {"reweight": default_reweighting(values.get("level"), values.get("shrinkage"))} | values
        return _with_defaults(values, "reweight", level="reweighting")

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_level(self.reweight, "level", self.level)
        return self


class Detect(Section):
    rule: FlaggingRule = "farness"
    mild: Level = 0.90
    extreme: Level = 0.95

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        return _with_defaults(values, "rule", mild="mild", extreme="extreme")

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_level(self.rule, "mild", self.mild)
        _check_level(self.rule, "extreme", self.extreme)
        rule = RULES[self.rule]  # its defaults show whether a higher level is stricter or laxer
        if (self.extreme - self.mild) * (rule.extreme - rule.mild) < 0:
            raise ValueError(f"mild ({self.mild}) is stricter than extreme ({self.extreme})")
        return self


class Explain(Section):
    cell_level: Probability = 0.99


class Segments(Section):
    columns: Annotated[Names, Field(min_length=1, max_length=20)]


class Stability(Section):
    refits: Annotated[int, Field(ge=0, le=10_000)] | None = None


class Report(Section):
    path: str | None = None


class Export(Section):
    path: Annotated[str, Field(min_length=1)] | None = None


class Store(Section):
    keep_runs: Annotated[int, Field(ge=1)] = 100
    keep_full_runs: Annotated[int, Field(ge=1)] | None = None
    """Has no effect. Configs that `init` once wrote have it."""
    keep_records: Annotated[int, Field(ge=1)] = 5
    wait: Annotated[float, Field(ge=0)] = 30.0


class Settings(Section):
    database: Annotated[str, Field(min_length=1)] = "ivflow.duckdb"
    seed: Annotated[int, Field(ge=0)] = 0
    source: Source = Source()
    variables: dict[str, str] = {}
    dedupe: Dedupe = Dedupe()
    assign: Assign | None = None
    aggregate: Aggregate = Aggregate()
    quality: Quality | None = None
    latent: Latent = Latent()
    baseline: Baseline | None = None
    fit: Fit = Fit()
    detect: Detect = Detect()
    explain: Explain = Explain()
    stability: Stability = Stability()
    segments: Segments | None = None
    alerts: Alerts | None = None
    execution: Execution = Execution()
    report: Report = Report()
    export: Export = Export()
    schedule: Schedule | None = None
    store: Store = Store()

    _folder: Path = PrivateAttr(default_factory=Path)
    _own_file: str | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.assign and not self.dedupe.key:
            raise ValueError("[assign] needs dedupe.key, the columns that name an item")
        if self.baseline and not self.source.time and (key := self.baseline.needs_time):
            raise ValueError(f"baseline.{key} needs source.time, the column with the timestamps")
        if self.baseline and self.baseline.summer_time and self.source.timezone:
            raise ValueError("baseline.summer_time is needless, as the buckets follow source.timezone")
        for key in ("window", "fresh_within") if not self.source.time else ():
            if getattr(self.alerts, key, None):
                raise ValueError(f"alerts.{key} needs source.time, the column with the timestamps")
        if self.quality and not self.judges_columns:
            raise ValueError(
                "[quality] needs source.time, with the baseline and the shrinkage that it brings"
            )
        if Path(self.database).stem.lower() in ("history", "_store"):
            raise ValueError("database has the name of one of its schemas, which DuckDB finds ambiguous")
        return self

    @property
    def watches_time(self) -> bool:
        """Whether buckets are checked for being complete, and entities for being silent."""
        return bool(self.alerts and self.source.time)

    @property
    def judges_columns(self) -> bool:
        """Whether the model takes the columns' measures. Without [quality], that is only a total loss."""
        return bool(self.source.time and self.baseline and self.fit.shrinkage)

    @property
    def given(self) -> list[str]:
        return self.baseline.given if self.baseline else []

    @property
    def folder(self) -> Path:
        """The config file's folder, which relative paths start from."""
        return self._folder

    @property
    def own_file(self) -> str | None:
        """The config file's name, unless that is the default."""
        return self._own_file

    @property
    def name(self) -> str:
        """The monitor's name in alerts: `sales` for sales/ivflow.toml, and else as in `sales/orders`."""
        folder = Path(os.path.normpath(self._folder)).name
        return f"{folder}/{Path(self.own_file).stem}" if self.own_file else folder

    @property
    def report_path(self) -> Path:
        """Where `ivflow report` writes by default."""
        return self.path(self.report.path or "report.html", "report.path")

    def path(self, relative: str, key: str | None = None) -> Path:
        """With `key`, the name of the setting, `${NAME}` is taken from the environment."""
        return self._folder / Path(expanded(relative, key, self._folder) if key else relative).expanduser()

    def holiday_file(self, entry: str) -> bytes | None:
        """The content of the file that an entry of `baseline.holidays` names; None if the entry is a code."""
        if re.fullmatch(r"[A-Z]{2,3}(-[^./]+)?", entry):
            return None
        try:
            path = self.path(entry, "baseline.holidays")
            return path.read_bytes() if re.search(r"[./]", entry) or path.is_file() else None
        except OSError as error:
            hint = "paths start from the config's folder"
            raise InputError(f"baseline.holidays: cannot read {entry}: {error.strerror}", hint) from None

    @property
    def database_path(self) -> Path:
        # Resolved, so that publishing replaces the file behind a link and not the link.
        return self.path(self.database, "database").resolve()
