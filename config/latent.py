"""The [latent] section: how values are spread inside the intervals."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from _ivflow.config.section import Section

FamilyName = Literal["kde", "uniform", "triangular", "inverse_triangular", "normal", "beta", "degenerate"]
Positive = Annotated[float, Field(gt=0)]
Signed = Annotated[float, Field(ge=-1, le=1)]

_FAMILY_OF = {"mode": "triangular", "a": "beta", "b": "beta", "bandwidth": "kde"}


class Distribution(Section):
    """A family and its parameters. No family stands for the source's default."""

    family: FamilyName | None = None
    mode: Signed | None = None
    a: Positive | None = None
    b: Positive | None = None
    bandwidth: Positive | None = None

    @property
    def parameters(self) -> dict[str, float]:
        return {name: value for name in _FAMILY_OF if (value := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _parameters_suit_the_family(self) -> Self:
        for name in self.parameters:
            if _FAMILY_OF[name] != (self.family or "kde"):
                raise ValueError(f'the parameter "{name}" needs family = "{_FAMILY_OF[name]}" beside it')
        if (self.a is None) != (self.b is None):
            raise ValueError("set both a and b, or neither to estimate them from records")
        return self


class VariableDistribution(Distribution):
    """Takes nothing from the section's own family and parameters, so it must name a family."""

    family: FamilyName


def _as_table(value: object) -> object:
    """A family's name may stand for a table that holds nothing else."""
    return value if isinstance(value, dict | Distribution) else {"family": value}


class Latent(Distribution):
    variables: dict[str, Annotated[VariableDistribution, BeforeValidator(_as_table)]] = {}
    mean: list[Signed] | None = None
    cross_moments: list[list[Signed]] | None = None

    @model_validator(mode="after")
    def _moments_stand_alone(self) -> Self:
        if self.mean is None and self.cross_moments is None:
            return self
        if self.mean is None or self.cross_moments is None:
            raise ValueError("set both mean and cross_moments, or neither")
        if self.family or self.parameters or self.variables:
            raise ValueError("mean and cross_moments take the place of families: remove the other keys")
        p = len(self.mean)
        if [len(row) for row in self.cross_moments] != [p] * p:
            raise ValueError(f"cross_moments must be a {p} by {p} list of rows, to match mean")
        return self
