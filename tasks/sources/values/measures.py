"""Units of measurement: knowing one by sight, and reading numbers that are followed by theirs."""

import re

import polars as pl

_POWERS = dict(zip("nµμumchkKMGT", (-9, -6, -6, -6, -3, -2, 2, 3, 3, 6, 9, 12), strict=True))


def _prefixed(unit: str, prefixes: str) -> dict[str, float]:
    return {unit: 1.0} | {prefix + unit: 10.0 ** _POWERS[prefix] for prefix in prefixes}


_BYTES = _prefixed("B", "kKMGT") | {f"{prefix}iB": 1024.0**power for power, prefix in enumerate("KMGTP", 1)}
_BITS = _prefixed("b", "kKMGT") | _prefixed("bit", "kKMGT")
_SECONDS: dict[str, float] = {"sec": 1, "min": 60, "mins": 60, "h": 3_600, "hour": 3_600, "hours": 3_600}
_SECONDS |= {"day": 86_400, "days": 86_400}
# Each has the sizes of units that convert by a factor. Degrees Celsius and Fahrenheit do not.
_FAMILIES: list[dict[str, float]] = [
    _prefixed("s", "nµμum") | _SECONDS,
    _BYTES,
    {f"{unit}/s": size for unit, size in _BYTES.items()},
    {f"{unit}/s": size for unit, size in _BITS.items()} | _prefixed("bps", "kKMGT"),
    _prefixed("m", "nµμumck"),
    _prefixed("g", "µμumk") | {"t": 1e6},
    _prefixed("Pa", "hkM") | {"bar": 1e5, "mbar": 100},
    {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600, "kt": 1852 / 3600},
    *(_prefixed(unit, "µμumkMG") for unit in ("W", "Wh", "V", "A", "Hz", "J", "VA")),
    _prefixed("l", "mc") | _prefixed("L", "mc"),
    {"": 1, "k": 1e3, "K": 1e3, "Mil": 1e6, "Bil": 1e9},  # plain counts, as dashboards shorten them
]
_SYMBOLS = {unit for family in _FAMILIES for unit in family} - {"", "min"}  # more often a minimum
_OTHER = re.compile(
    r"[%‰°º].{0,3}|deg(rees?)?[ _]?\w{0,10}|[cf]|celsius|fahrenheit|kelvin|percent|pct|pp[mbt]v?"
    r"|rpm|db[am]?|psi|ntu|lux|lx|ph|ft|in|mi|nmi|lbs?|cfs|mb|knots"
    r"|volts?|amps?|watts?|met(er|re)s?|(milli)?seconds?|minutes|counts?"
    r"|pcs|usd|eur|gbp|[$€£]|yr|mo|dy|hr|mn|mm ?hg|[a-zµμ]{1,6}[23²³]?(/[a-z]{1,4}\^?[23²³]?)+"
    r"|[a-zµμ]{1,4}( ?[a-z]{1,3}\^?-[123])+|[cmk]?m\^?[23²³]",
    re.IGNORECASE,
)
_WRITTEN = r"^\s*([+\-−]?[0-9.,][0-9.,'’]*(?:[eE][+-]?[0-9]+)?)\s*([\pL°%‰][^\s,;]{0,11}(?: [CF])?)\s*$"


def is_unit(text: str) -> bool:
    bare = text.strip().strip("[]()")
    return bare in _SYMBOLS or bool(_OTHER.fullmatch(bare))


def split(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Each cell without its unit, and that unit; NULL where there is none."""
    parts = text.str.extract_groups(_WRITTEN).struct.unnest()
    return parts[:, 0].fill_null(text).alias(text.name), parts[:, 1]


def factor(written: str, wanted: str) -> float | None:
    """What turns a number in one unit into the other; None if nothing does."""
    if written == wanted:
        return 1.0
    family = next((each for each in _FAMILIES if written in each and wanted in each), None)
    return family[written] / family[wanted] if family else None


def in_unit(text: pl.Series, wanted: str) -> tuple[pl.Series, pl.Series]:
    """Each cell without its unit, and the factor to the `wanted` one. A unit that has none stays on."""
    bare, written = split(text)
    known = {each: found for each in written.drop_nulls().unique() if (found := factor(each, wanted))}
    factors = written.replace_strict(known, default=None, return_dtype=pl.Float64)
    return bare.zip_with(factors.is_not_null(), text), factors.fill_null(1.0)


def likely_unit(cells: pl.Series, *, has_plain_numbers: bool) -> str | None:
    """The unit to read a column in, if its `cells` that are no plain numbers are numbers with one."""
    numbers, units = split(cells)
    if not len(cells) or units.count() < 0.9 * len(cells) or (len(cells) > 5 and numbers.n_unique() < 4):
        return None
    unit = str(units.drop_nulls().mode().sort()[0])
    if has_plain_numbers and factor(unit, ""):
        return ""
    is_spaced = cells.str.contains(r"\d\s").all()  # 12B is a seat, and 12 B a size
    is_known = (is_unit(unit) or unit == "min") and (is_spaced or len(unit) > 1 or unit in "smgWV")
    return unit if is_known or (is_spaced and units.n_unique() == 1) else None
