"""What scikit-learn expects of an estimator, without depending on it."""

from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any, Self


class NotFittedError(ValueError, AttributeError):
    """An estimator was used before `fit`."""


@dataclass(eq=False)
class Estimator:
    """Its fields are its parameters, and what `fit` learns ends in an underscore."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def set_params(self, **parameters: Any) -> Self:
        for name, value in parameters.items():
            if name not in self.get_params():
                raise ValueError(f'unknown parameter "{name}"; use {", ".join(self.get_params())}')
            setattr(self, name, value)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    def __sklearn_tags__(self) -> Any:
        utils = import_module("sklearn.utils")  # only scikit-learn asks
        return utils.Tags(estimator_type="outlier_detector", target_tags=utils.TargetTags(required=False))

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit(data) first")
