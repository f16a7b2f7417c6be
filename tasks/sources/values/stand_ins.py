"""Numbers that stand for "no value", such as -9999. Any can also be real."""

import re

import numpy as np
import polars as pl

STAND_IN = "a code for no value"
"""The reason in `rejects`."""
_NINES = re.compile(r"-?99+(\.9+)?|-9\.99+|-[678]999|-9998|-888+|-777+")
_OTHERS = {-200, -32_768, -32_767, 32_767, 65_535, 2**31 - 1, -(2**31), 2**32 - 1}
_HUGE = 1e20  # netCDF and GIS programs fill with 1e20, 9.97e36 or -3.4e38
_LEAST_DISTINCT = 8


def spelt(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def could_stand_in(number: float | None) -> bool:
    if number is None:
        return False
    as_single = f"{number:.7g}"  # -999.9 in a column of 32-bit floats
    return number in _OTHERS or _HUGE <= abs(number) < float("inf") or bool(_NINES.fullmatch(as_single))


def proven_codes(values: pl.Series) -> list[float]:
    """Codes of -999 or less that lie far below all other values, if there are any."""
    least = values.min()
    if not (isinstance(least, int | float) and least <= -999 and could_stand_in(least)):
        return []
    further = proven_codes(values.filter(values != least))
    rest = values.filter(~values.is_in([least, *further])).cast(pl.Float64).drop_nans().to_numpy()
    spread = np.ptp(np.quantile(rest, [0.05, 0.95])) if len(rest) else 0
    is_far = rest.min(initial=np.inf) - least > 3 * spread and -least not in rest  # or it may be a refund
    return [least, *further] if is_far else []


def stand_ins(values: pl.Series) -> list[float]:
    """The column's most extreme values, as long as they look like codes and lie well apart from the rest."""
    rest = values.cast(pl.Float64).fill_nan(None).drop_nulls()
    found: list[float] = []
    for extreme in (np.min, np.max):
        codes: list[float] = []
        left = rest
        while len(left) and could_stand_in(code := float(extreme(left.to_numpy()))):
            codes.append(code)
            left = left.filter(left != code)
            if len(left) and _is_apart(code, len(rest) - len(left), left):
                found += codes
                codes, rest = [], left
    return found


def _is_apart(code: float, count: int, others: pl.Series) -> bool:
    rest = others.to_numpy()
    low, high = (float(others.quantile(level, "nearest") or 0) for level in (0.05, 0.95))
    gap = float(abs(rest - code).min())
    if code <= -999 or abs(code) >= 9_999:
        return gap > 3 * (high - low) or (code < 0 <= rest.min())
    if code < 0:  # one such value may be the very outlier that is sought
        return count > 1 and (gap > high - low or rest.min() >= 0)
    return count > 2 and gap > 2 * (high - low) and others.n_unique() >= _LEAST_DISTINCT
