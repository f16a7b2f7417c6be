import tomllib
from datetime import date

import pytest

from _ivflow.config.loading import validate
from _ivflow.errors import InputError
from _ivflow.flows.graph import STAGES
from _ivflow.tasks.stages.baseline.holidays import holiday_names
from tests.support import CASES

YEAR = date(2024, 1, 1), date(2024, 12, 31)
MAY_DAY, CHRISTMAS = date(2024, 5, 1), date(2024, 12, 25)


def settings_with(folder, holidays):
    return validate({"source": {"time": "t"}, "baseline": {"holidays": holidays}}, folder / "ivflow.toml")


def test_codes_give_english_names_whatever_the_locale(tmp_path, monkeypatch):
    monkeypatch.setenv("LANGUAGE", "th")
    names = holiday_names(settings_with(tmp_path, ["US", "de-by"]), date(2024, 1, 2), date(2024, 1, 15))
    assert names == {date(2024, 1, 6): "Epiphany", date(2024, 1, 15): "Martin Luther King Jr. Day"}
    assert holiday_names(settings_with(tmp_path, []), *YEAR) == {}


@pytest.mark.parametrize(
    "content",
    [
        b"2024-05-01,May Day\n2024-12-25,No\xc3\xabl\n2025-01-01,Later\n",
        "\ufeffDatum;Name\r\n01.05.2024;May Day\r\n25.12.2024;Noël\r\n;\r\n".encode(),
        "# closed\n2024-05-01 May Day\n\n2024-12-25  Noël".encode("utf-32"),
        "name\tdate\nMay Day\t5/1/2024\nNoël\t12/25/2024\n".encode("utf-16"),
        'date,weekday,name\n"May 1, 2024",Wed,"May Day"\n"December 25, 2024",Wed,Noël\n'.encode(),
    ],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "days.csv").write_bytes(content)
    assert holiday_names(settings_with(tmp_path, "days.csv"), *YEAR) == {
        MAY_DAY: "May Day",
        CHRISTMAS: "Noël",
    }


def test_a_files_content_is_part_of_the_fingerprint(tmp_path):
    (baseline,) = (stage for stage in STAGES if stage.name == "baseline")
    (tmp_path / "closed").write_text("2024-05-01\n")
    before = baseline.keys(settings := settings_with(tmp_path, "closed"))
    assert holiday_names(settings, *YEAR) == {MAY_DAY: "holiday"}
    (tmp_path / "closed").write_text("2024-05-02\n")
    assert baseline.keys(settings) != before
    assert baseline.keys(settings_with(tmp_path, [])) == {}


@pytest.mark.parametrize(
    ("entry", "content", "said"),
    [
        ("Germany", "", 'did you mean "DE"'),
        ("DE-BYY", "", 'did you mean "DE-BY"'),
        ("absent.csv", "", "cannot read absent.csv"),
        ("days.csv", "date\n", "has no dates"),
        ("days.csv", "2024-05-01\n2024-02-30\n", "days.csv, line 2"),
        ("days.csv", "2024-05-01,2024-05-03\n", "days.csv, line 1"),
        ("days.csv", "01/05/2024\n", "the day or the month first"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, entry, content, said):
    (tmp_path / "days.csv").write_text(content)
    with pytest.raises(InputError) as error:
        holiday_names(settings_with(tmp_path, entry), *YEAR)
    assert said in f"{error.value.message} {error.value.hint}"


def test_holidays_need_a_time_column(tmp_path):
    with pytest.raises(InputError, match=r"baseline\.holidays needs source\.time"):
        validate({"baseline": {"holidays": "US"}}, tmp_path / "ivflow.toml")


def test_init_writes_the_key(empty):
    empty.write((CASES / "life/holidays.csv").read_bytes())
    done = empty.cli("init", "data.csv", "--time", "date", "--every", "1d", "--holidays", "US")
    assert done.status == 0, done.err
    assert tomllib.loads(empty.config.read_text())["baseline"] == {"holidays": "US"}


def test_a_country_has_the_days_that_most_of_its_parts_keep(tmp_path):
    names = holiday_names(settings_with(tmp_path, "GB"), *YEAR)
    assert (names[date(2024, 4, 1)], names[date(2024, 8, 26)]) == (
        "Easter Monday",
        "Late Summer Bank Holiday",
    )
    assert date(2024, 3, 17) not in names
