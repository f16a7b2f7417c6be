from datetime import timedelta

import pytest

from _ivflow.config.loading import load_settings
from _ivflow.config.schedule import duration
from _ivflow.errors import InputError
from tests.support import BASIC


def schedule(project, text):
    return load_settings(project.configure(f"{BASIC}[schedule]\n{text}").config).schedule


@pytest.mark.parametrize(
    ("text", "seconds"), [("30s", 30), ("5m", 300), ("2 h", 7200), ("1d", 86_400), ("1w", 604_800)]
)
def test_durations(text, seconds):
    assert duration(text) == timedelta(seconds=seconds)


def test_cron_takes_a_time_zone_and_defaults_to_utc(empty):
    assert schedule(empty, 'cron = "0 6 * * *"\ntimezone = "Europe/Lisbon"').timezone == "Europe/Lisbon"
    assert schedule(empty, 'cron = "@daily"').timezone == "UTC"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "schedule: set exactly one of cron"),
        ('cron = "0 6 * * *"\ninterval = "1h"', "schedule: set exactly one of cron"),
        ('cron = "6 * * *"', "schedule.cron: .* needs five fields"),
        ("interval = 30", "schedule.interval: 30 is not a duration"),
        ('interval = "0s"', "not a duration"),
        ('interval = "1 month"', "not a duration"),
        ('interval = "1h"\nretry_delay = "soon"', "schedule.retry_delay: 'soon' is not a duration"),
        ('interval = "1h"\nretries = -1', "schedule.retries"),
        ('interval = "1h"\ntimezone = "Europe/Lisboa"', 'did you mean "Europe/Lisbon"'),
        ('interval = "1h"\ntimezone = "Europe"', 'no time zone "Europe"'),
        ('interval = "1h"\ntimezone = ""', "no time zone"),
    ],
)
def test_a_wrong_schedule_names_its_key(empty, text, message):
    with pytest.raises(InputError, match=message):
        schedule(empty, text)
