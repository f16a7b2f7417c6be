from datetime import datetime

import polars as pl
import pytest

from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.store.session import open_catalog
from _ivflow.tasks.store.units import unit_table
from _ivflow.tasks.wording.findings import read_findings
from tests.support import readings

SOURCE = '[source]\npaths = ["data.csv"]\n'


def units_of(project, *overrides):
    run_id = project.run(*overrides, to_stage="aggregate").run_id
    return project.sql(f"SELECT * EXCLUDE (run_id) FROM history.units WHERE run_id = {run_id} ORDER BY unit")


@pytest.mark.parametrize("has_entity", [True, False])
def test_every_kind_of_bucket_gives_its_start(has_entity):
    starts = {
        "2024": datetime(2024, 1, 1),
        "2024-03": datetime(2024, 3, 1),
        "2024-03-04": datetime(2024, 3, 4),
        "2024-03-04 10:15": datetime(2024, 3, 4, 10, 15),
        "2024-Q4": datetime(2024, 10, 1),
    }
    entity = "Q1 / 1999\n" if has_entity else "all"
    labels = [f"{entity} / {each}" if has_entity else each for each in starts]
    source = SourceNotes(unit=["a"] * has_entity, time="t", left_out={})
    found = unit_table(pl.LazyFrame({"unit": labels, "n_records": None}), [], source)
    assert found.select("entity", "bucket", "keys").rows() == [
        (entity, start, [entity] * has_entity) for start in starts.values()
    ]


def test_values_with_the_separator_and_renamed_units_keep_their_columns(empty):
    rows = ["a / b,c,1", "a / b,c,", "A,z,2", "d /,e,3", "F,g,4", "f,g,5", "h,i,6"]
    empty.write('site,"the ""rack""",x,t\n' + "".join(f"{row},2024-03-04 10:30\n" for row in rows))
    renamed = {"A / z / 2024-03": "a / b / c / 2024-03", "F / g / 2024-03": "f / g / 2024-03"}
    empty.configure(
        SOURCE
        + """unit = ["site", 'the "rack"']\ntime = "t"\nevery = "1mo"\n[dedupe.rename]\n"""
        + "".join(f'"{old}" = "{new}"\n' for old, new in (renamed | {"h / i / 2024-03": "other"}).items())
    )
    found, march = units_of(empty), datetime(2024, 3, 1)
    assert found.columns == ["unit", "entity", "bucket", "n_records", "complete", "site", 'the "rack"']
    assert found.drop("unit").rows() == [
        ("a / b / c", march, 3, True, "a / b", "c"),
        ("d / / e", march, 1, True, "d /", "e"),
        ("f / g", march, 2, True, "f", "g"),
        ("other", None, 1, True, "h", "i"),
    ]
    with open_catalog(empty.database, 0) as catalog:
        stored = Results(catalog, catalog.outputs_of(1)).units()
    assert stored.select(*found.columns[:5], "keys").rows() == [
        (*row[:5], list(row[5:])) for row in found.rows()
    ]


@pytest.mark.parametrize(
    ("unit", "time", "shown"),
    [
        (["Entity"], True, {}),
        (["unit"], False, {}),
        (["unit"], True, {"source_unit": "u"}),
        (["Entity", "run_id", "keys"], False, {"source_Entity": "e", "source_run_id": "r", "keys": "k"}),
        (["bucket", "source_bucket"], False, {"source_source_bucket": "b", "source_bucket": "s"}),
    ],
)
@pytest.mark.sampled(1)
def test_a_unit_column_named_like_ours_is_ours_or_gets_a_prefix(empty, unit, time, shown):
    empty.write("Entity,unit,run_id,keys,bucket,source_bucket,t,x\n" + "e,u,r,k,b,s,2024-03-04,1.5\n" * 2)
    empty.configure(f"{SOURCE}unit = {unit}\n" + 'time = "t"' * time)
    assert list(units_of(empty).row(0, named=True).items())[5:] == list(shown.items())


def test_a_source_of_intervals_has_no_number_of_records(empty):
    empty.configure(SOURCE).write("car,x_min,x_max\na / 2024,1,2\nb,3,4\n")
    assert units_of(empty).row(0) == ("a / 2024", "a / 2024", None, None, True, "a / 2024")


def test_results_name_their_entity_and_bucket_and_history_has_every_runs_columns(done):
    done.write(readings().rename({"site": "server"}).with_columns(t=datetime(2024, 3, 6, 10)))
    done.run("source.unit=server", "source.time=t", "source.every=1w")
    for view in ("scores", "outliers", "explanations"):
        assert done.rows(f"SELECT entity, bucket FROM {view} WHERE rank = 1") == [
            ("s00", datetime(2024, 3, 4))
        ]
    assert done.sql("FROM units").columns[5:] == ["server"]
    assert done.rows("SELECT run_id, site, server FROM history.units WHERE entity = 's00' ORDER BY 1") == [
        (1, "s00", None),
        (2, None, "s00"),
    ]


@pytest.mark.slow
def test_a_week_is_not_the_day_with_the_same_label(empty):
    records = readings().with_columns(t=datetime(2024, 3, 4, 10))
    empty.configure(SOURCE + 'unit = "site"\ntime = "t"').write(records).run()
    outliers = empty.column("SELECT unit FROM outliers ORDER BY unit")
    assert "s00 / 2024-03-04" in outliers
    empty.run("source.every=1w")
    with open_reader(empty.database) as connection:
        first_new = read_findings(connection, 2, 1).first_new
    assert [(each.unit, each.change) for each in first_new] == [("s00 / 2024-03-04", "new")]
    assert empty.rows("SELECT change, unit FROM changes") == [
        (change, unit) for change in ("gone", "new") for unit in outliers
    ]
    assert empty.cli("diff", 1, 2).out.count("s00 / 2024-03-04") == 2
    empty.run()
    assert "No outlier changed" in empty.cli("diff", 1, 3).out
