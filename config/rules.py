"""The [fit] and [detect] sections, whose levels depend on a cutoff rule."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from _ivflow.config.section import Section

# Mild, extreme and reweighting, as in ivcore._cutoffs: loading a config must not wait for NumPy.
DEFAULT_LEVELS: dict[str, tuple[float, float, float | None]] = {
    "farness": (0.90, 0.95, 0.95),
    "adjbox": (1.5, 3.0, 1.5),
    "chi2": (0.975, 0.999, 0.975),
    "f": (0.95, 0.99, 0.975),
    "fdr": (0.05, 0.01, None),
}
Level = Annotated[float, Field(gt=0)]


def _with_defaults(values: Any, key: str, *names: str | None) -> Any:
    if not isinstance(values, dict) or not isinstance(rule := values.get(key), str):
        return values
    defaults = zip(names, DEFAULT_LEVELS.get(rule, ()), strict=False)
    return {name: level for name, level in defaults if name and level} | values


def _check_level(rule: str, name: str, level: float) -> None:
    if rule != "adjbox" and level >= 1:
        raise ValueError(f'{name} is {level:g}, and levels of the rule "{rule}" lie between 0 and 1')


class Fit(Section):
    subset: Annotated[float, Field(ge=0.5, le=1)] = 0.75
    reweight: Literal["farness", "adjbox", "chi2", "f", "none"] = "farness"
    level: Level = 0.95
    from_run: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        return _with_defaults(values, "reweight", None, None, "level")

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_level(self.reweight, "level", self.level)
        return self


class Detect(Section):
    rule: Literal["farness", "adjbox", "chi2", "f", "fdr"] = "farness"
    mild: Level = 0.90
    extreme: Level = 0.95

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        return _with_defaults(values, "rule", "mild", "extreme")

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_level(self.rule, "mild", self.mild)
        _check_level(self.rule, "extreme", self.extreme)
        if self.mild < self.extreme if self.rule == "fdr" else self.mild > self.extreme:
            raise ValueError(f"mild ({self.mild}) is stricter than extreme ({self.extreme})")
        return self
