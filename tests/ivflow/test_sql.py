import signal
from datetime import timedelta

import psutil
import pytest

from ivflow import InputError
from tests.support import wait_for

ONLY_READS = "only a single query that reads is allowed"


def test_json_is_one_array_of_objects(finished):
    query = "SELECT unit, rank, 'nan'::DOUBLE AS odd, DATE '2020-01-02' AS day, 1.5 AS x FROM scores LIMIT 1"
    assert finished.json(query) == [{"unit": "s00", "rank": 1, "odd": None, "day": "2020-01-02", "x": 1.5}]
    assert finished.json("FROM scores WHERE false") == []


def test_csv_starts_no_formula(finished):
    done = finished.cli("sql", """SELECT '=1+1' AS "@a", -2 AS b, '-3' AS c, 'x,y' AS d""", "--format", "csv")
    assert done.out == "'@a,b,c,d\n'=1+1,-2,-3,\"x,y\"\n"


def test_a_table_shows_markup_and_escapes_as_text(finished):
    done = finished.cli("sql", """SELECT '[red]:smile:' || chr(27) || '[2J' AS "[/b]" """)
    assert done.out == "[/b]\n[red]:smile:\\x1b[2J\n"


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("DELETE FROM _store.runs", ONLY_READS),
        ("DROP VIEW outliers", ONLY_READS),
        ("SELECT 1; DROP VIEW outliers", ONLY_READS),
        ("COPY scores TO 'ivflow.duckdb'", ONLY_READS),
        ("EXPLAIN ANALYZE COPY scores TO 'ivflow.duckdb.d/outputs/x.csv'", ONLY_READS),
        ("ATTACH 'other.duckdb'", ONLY_READS),
        ("FROM nowhere", "nowhere does not exist"),
        ("SELECT error('late')", "error: late"),
        ("", ONLY_READS),
    ],
)
def test_what_is_not_a_valid_query_is_refused_and_changes_nothing(finished, query, cause):
    before = finished.database.read_bytes(), sorted(finished.folder.rglob("*"))
    done = finished.cli("sql", query)
    assert (done.status, done.out) == (2, "")
    assert cause in done.err
    assert (finished.database.read_bytes(), sorted(finished.folder.rglob("*"))) == before


@pytest.mark.parametrize(
    "query",
    ["PIVOT shapley ON variable USING first(value) GROUP BY unit;", "DESCRIBE scores", "EXPLAIN FROM scores"],
)
def test_other_statements_that_only_read_work(finished, query):
    assert finished.json(query)


def test_before_any_run_the_error_says_what_to_do(project):
    done = project.cli("sql", "from outliers")
    assert done.status == 2
    assert "ivflow run" in done.err


def test_text_prints_in_an_ascii_locale(finished):
    done = finished.shell(
        "sql", "SELECT chr(201) AS a", "--format", "csv", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0"
    )
    assert done.out == "a\nÉ\n"


def test_ctrl_c_ends_a_long_query_without_a_traceback(finished):
    process = finished.spawn("sql", "SELECT sum(hash(range)) FROM range(1e12::BIGINT)")
    try:
        wait_for(lambda: psutil.Process(process.pid).cpu_times().user > 2)
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=30)[1], process.returncode) == ("", -signal.SIGINT)
    finally:
        process.kill()


def test_a_frame_has_intervals_and_repeated_names_and_faults_are_ours(finished):
    found = finished.sql("SELECT to_seconds(range) AS t, range AS T FROM range(3) ORDER BY 2 DESC")
    assert found.columns == ["t", "T_"]
    assert found.rows() == [(timedelta(seconds=n), n) for n in (2, 1, 0)]
    with pytest.raises(InputError, match="late fault"):
        finished.sql("SELECT if(range < 3e6, 0, error('late fault')) FROM range(3000001)")
