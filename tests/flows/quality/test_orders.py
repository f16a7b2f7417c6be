"""A table of orders with the config that `init` writes: each fault is told once, and nothing else is."""

import re
import shutil
from datetime import timedelta

import polars as pl
import pytest

from tests import postgres
from tests.orders import START, orders
from tests.support import Project

INIT = ("--unit", "partner", "--time", "created_at", "--every", "1d", "--set", "stability.refits=0")
DAYS = 90
ORDER = pl.col("order_id")


def on(first, days=1, partner="acme"):
    start = START + timedelta(first)
    is_then = pl.col("created_at").is_between(start, start + timedelta(days), "left")
    return is_then & (pl.col("partner") == partner) if partner else is_then


def put(column, value, where=True):
    return lambda table, cells: table.with_columns(
        pl.when(cells & where).then(value).otherwise(column).alias(column)
    )


TOYS = pl.col("category") == "toys"
FAULTS = {
    "no country": (put("country", None), r"country is missing in 100% of records; usually in none\."),
    "hashes": (put("email", pl.lit("###")), r"email has a new value, ### \(100% of records\)"),
    "renamed": (
        put("category", pl.lit("TOYS_V2"), TOYS),
        r"category has a new value, TOYS_V2 \(\d\d% of records\), and toys is gone \(usually 20%\)",
    ),
    "vanished": (lambda table, cells: table.filter(~(cells & TOYS)), r"toys (is gone )?\(usually 20%\)"),
    "failed": (put("status", pl.lit("failed"), ORDER % 5 < 3), r"status has a new value, failed \([56]\d%"),
    "twice": (
        lambda table, cells: pl.concat([table, table.filter(cells & (ORDER % 10 < 3))]),
        r"order_id repeats in 2\d% of records; usually in none\. The load may have run twice",
    ),
    "no fee": (put("fee", None), r"fee is missing in 100% of records; usually in none"),
    "hundredfold": (put("amount", pl.col("amount") * 100), "amount spans"),
}


def night(project, table):
    run_id = project.write(table, "orders.parquet").run().run_id
    return project.rows(f"SELECT kind, text FROM alerts WHERE run_id = {run_id} AND kind != 'resolved'")


def start(project, days):
    done = project.write(orders(days), "orders.parquet").cli("init", "orders.parquet", *INIT)
    assert done.status == 0, done.err
    return project


@pytest.fixture(scope="module")
def ninety_days(tmp_path_factory):
    project = start(Project(tmp_path_factory.mktemp("orders")), DAYS - 2)
    for days in range(DAYS - 2, DAYS + 1):
        assert night(project, orders(days)) == []
    assert project.rows("FROM outliers") == []
    return project


@pytest.fixture
def monitor(ninety_days, tmp_path):
    return Project(shutil.copytree(ninety_days.folder, tmp_path / "orders"))


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.sampled(1)
def test_a_fault_is_told_that_night_and_leads_to_its_records(monitor, name):
    damage, words = FAULTS[name]
    ((kind, text),) = night(monitor, damage(orders(DAYS + 1), on(DAYS)))
    assert (kind, text.split()[0]) == ("outlier", "acme")
    assert re.search(words, text), text
    assert "No segment" not in text
    ((unit, top, rest),) = monitor.rows(
        "SELECT unit, top_variable, any_value(distance2) - sum(value) FROM outliers JOIN shapley USING (unit)"
        " GROUP BY ALL"
    )
    assert rest == pytest.approx(0, abs=1e-6)
    if name not in ("hundredfold", "vanished"):
        where, share, size = monitor.rows(
            f"SELECT sql_filter, value, n_records FROM measures WHERE variable = '{top}'"
        )[0]
        examples = monitor.column(f"SELECT _record FROM assigned WHERE {where}")
        assert len(examples) == round(share * size) * (2 if name == "twice" else 1)
        assert monitor.value(f"SELECT measure FROM variables WHERE variable = '{top}'") == top.split(".")[1]
        assert re.search(r"such as (\d+)", monitor.cli("explain", unit).out)[1] in examples


@pytest.mark.slow
@pytest.mark.parametrize("partner", ["acme", "echo"])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_told_only_once(monitor, name, partner, request):
    if (name, partner) == ("vanished", "echo"):
        request.applymarker(
            pytest.mark.xfail(reason="of its 54 other records that day, only 10 would be toys")
        )
    cells = on(DAYS, 12 if name == "no fee" else 1, partner)
    nights = range(DAYS + 1, DAYS + (17 if name in ("failed", "no fee") else 3))
    told = [len(night(monitor, FAULTS[name][0](orders(days), cells))) for days in nights]
    assert told == [1] + [0] * (len(nights) - 1)


@pytest.mark.slow
def test_a_doubled_load_is_one_alert_and_the_report_shows_it(monitor):
    table = orders(DAYS + 1)
    ((_, text),) = night(monitor, pl.concat([table, table.filter(on(DAYS, partner=None))]))
    assert text.startswith("5 of 5 partners are unusual (extreme) since 2025-04-06")
    assert "order_id repeats in 50% of records; usually in none. The load may have run twice." in text
    assert monitor.cli("report").status == 0
    assert "order_id repeats in 50%" in (monitor.folder / "report.html").read_text()


def test_one_huge_value_is_not_lost_in_trimming(monitor):
    table = orders(DAYS + 1)
    one = table.filter(on(DAYS))["order_id"][7] == ORDER
    ((_, text),) = night(monitor, put("amount", 1e6)(table, one))
    assert "amount holds 1,000,000, far beyond its other values" in text


def test_a_measure_has_segments_and_an_alert_names_no_email(monitor):
    table = put("country", None, TOYS)(orders(DAYS + 1), on(DAYS))
    table = put("email", pl.lit("ann@example.com"), ORDER % 2 == 0)(table, on(DAYS, partner="bolt"))
    acme, bolt = sorted(text for _, text in night(monitor, table))
    assert "of the rise is in category toys: 100% there" in acme
    assert re.search(r"email has a new value \(\d\d% of records\)", bolt)
    assert "ann@" not in str(monitor.rows("FROM _store.alerts") + monitor.rows("FROM incidents"))


@pytest.mark.slow
def test_a_measure_can_be_muted_or_become_the_new_normal(monitor):
    def damaged(days):
        table = FAULTS["no country"][0](orders(days), on(DAYS, 9, "bolt"))
        return FAULTS["renamed"][0](table, on(DAYS, 9))

    assert monitor.cli("mute", "bolt", "--variable", "country.missing").status == 0
    assert [text.split()[0] for _, text in night(monitor, damaged(DAYS + 1))] == ["acme"]
    assert monitor.cli("mark", monitor.value("SELECT incident_id FROM alerts"), "new-normal").status == 0
    assert night(monitor, damaged(DAYS + 2)) == []
    assert monitor.column("SELECT DISTINCT entity FROM outliers") == ["bolt"]


@pytest.mark.slow
def test_a_renamed_column_is_one_alert_and_the_others_are_still_watched(monitor):
    renamed = {"fee": "fee_eur", "category": "kind"}
    ((kind, text),) = night(monitor, orders(DAYS + 1).rename(renamed))
    assert kind == "schema"
    assert "category is gone; fee is gone; kind is new; fee_eur is new. Not watched now: fee" in text
    damaged = FAULTS["hundredfold"][0](orders(DAYS + 2), on(DAYS + 1))
    assert [kind for kind, _ in night(monitor, damaged.rename(renamed))] == ["outlier"]
    assert night(monitor, damaged) == []
    assert monitor.column("SELECT text FROM alerts")[-1] == "Resolved: every variable is watched again."


@pytest.mark.slow
def test_after_a_failed_run_the_next_one_says_that_it_works_again(monitor):
    assert (
        monitor.write(orders(DAYS + 1).rename({"partner": "p"}), "orders.parquet")
        .cli("run", "--direct")
        .status
    )
    for days in (DAYS + 1, DAYS + 2):
        night(monitor, orders(days))
    assert monitor.column("SELECT kind FROM alerts") == ["failed", "resolved"]


@pytest.mark.slow
@pytest.mark.parametrize("first", [10, 60])
def test_thirty_clean_nights_raise_no_alert(empty, first):
    start(empty, first)
    assert [each for days in range(first, first + 30) for each in night(empty, orders(days))] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "partner", ["acme", None, pytest.param("echo", marks=pytest.mark.xfail(reason="it takes 15 or 16 days"))]
)
def test_a_week_of_three_times_the_refunds_is_told_once_within_two_weeks(monitor, partner):
    def table(days):
        own = pl.col("partner") == partner if partner else pl.lit(True)
        return pl.concat([orders(days, range(DAYS, DAYS + 7)).filter(own), orders(days).filter(~own)]).sort(
            "order_id"
        )

    told = {
        days - DAYS: alerts for days in range(DAYS + 1, DAYS + 24) if (alerts := night(monitor, table(days)))
    }
    ((after, ((_, text),)),) = told.items()
    assert after <= 14
    assert "refund" in text


@pytest.mark.slow
def test_the_same_in_postgresql(empty, monkeypatch):
    import psycopg

    def load(table):
        connection.execute("TRUNCATE orders")
        with connection.cursor().copy("COPY orders FROM STDIN (FORMAT csv)") as copy:
            copy.write(table.write_csv(include_header=False))

    def told(table):
        load(table)
        run_id = empty.run().run_id
        return empty.column(f"SELECT text FROM alerts WHERE run_id = {run_id} AND kind != 'resolved'")

    monkeypatch.setenv("ORDERS_PASSWORD", postgres.PASSWORD)
    with (
        postgres.server() as url,
        psycopg.connect(url, password=postgres.PASSWORD, autocommit=True) as connection,
    ):
        connection.execute(
            "CREATE TABLE orders (order_id int, created_at timestamp, partner text, category text,"
            " country text, email text, amount numeric, fee numeric, updated_at timestamp, status text,"
            " delivery_days float, refund numeric)"
        )
        load(orders(DAYS - 3))
        done = empty.cli(
            "init", url, "--table", "orders", *INIT, "--set", "source.password_env=ORDERS_PASSWORD"
        )
        assert 'record_id = "order_id"' in empty.config.read_text(), done.err
        assert [each for days in range(DAYS - 3, DAYS + 1) for each in told(orders(days))] == []
        for number in range(len(FAULTS)):
            table = orders(DAYS + 1 + 2 * number)
            for day, (damage, _) in enumerate(list(FAULTS.values())[: number + 1]):
                table = damage(table, on(DAYS + 2 * day))
            (text,) = told(table)
            assert re.search(list(FAULTS.values())[number][1], text)
