"""The [fit] and [detect] sections, whose levels depend on a cutoff rule."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from _ivflow.config.section import Section
from ivcore.rules import RULES, default_reweighting

Level = Annotated[float, Field(gt=0)]
if TYPE_CHECKING:
    FlaggingRule = str
    ReweightingRule = str
else:
    FlaggingRule = Literal[*RULES]
    ReweightingRule = Literal[*(name for name, rule in RULES.items() if rule.reweighting), "none"]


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
