"""The files were written by pyarrow. Each has two records, at 20:00 and 10:00 UTC on 1 January 2024."""

import pytest

from ivflow import InputError
from tests.support import CASES


def read(project, name, *overrides):
    project.configure(f"[source]\npaths = ['{CASES}/parquet/{name}.parquet']\nunit = ['site']\n")
    run_id = project.run(*overrides, to_stage="ingest").run_id
    return project.rows(f"SELECT _unit, x FROM history.records WHERE run_id = {run_id} ORDER BY _row")


@pytest.mark.parametrize(
    ("name", "zone", "hours"),
    [
        ("int96", None, ["01 20:00", "01 10:00"]),
        ("int96", "Asia/Tokyo", ["02 05:00", "01 19:00"]),
        ("offset", None, ["02 01:30", "01 15:30"]),
        ("two_zones", "Asia/Tokyo", ["02 05:00", "01 19:00"]),
        ("wide_decimal", None, ["02 05:00", "01 19:00"]),
    ],
)
def test_times_are_in_the_set_zone_or_else_as_written(empty, name, zone, hours):
    found = read(empty, name, "source.time=at", "source.every=30m", *[f"source.timezone={zone}"] * bool(zone))
    assert [unit[-8:].replace("T", " ") for unit, _ in found] == hours


def test_uuids_and_bytes_name_units(empty):
    uuids = ["0abcdef0-0000-0000-0000-000000000000", "61626364-6566-6768-696a-6b6c6d6e6f70"]
    assert [unit for unit, _ in read(empty, "uuid")] == uuids
    assert [unit for unit, _ in read(empty, "binary")] == ["é", "ff00"]


def test_wide_decimals_are_numbers_but_never_merge_two_labels(empty):
    assert [x for _, x in read(empty, "wide_decimal")] == pytest.approx([-1.25, 12345678.5], rel=1e-15)
    with pytest.raises(InputError, match='"id" are too long for labels'):
        read(empty, "wide_decimal", "source.unit=id")


def test_a_zone_is_not_guessed_among_several(empty):
    assert len(read(empty, "two_zones")) == 2
    with pytest.raises(InputError, match=r"several time zones: \+05:30, -03:30"):
        read(empty, "two_zones", "source.time=at")
