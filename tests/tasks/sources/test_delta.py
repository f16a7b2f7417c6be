import json
import struct
import sys
from datetime import UTC, date, datetime

import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from werkzeug.wrappers import Response

from ivflow import InputError
from tests.support import readings

ROWS = pl.DataFrame(
    {
        "site": ["a b/%", "a b/%", "c", "d"],
        "day": [date(2024, 1, 1), date(2024, 1, 1), None, date(2024, 1, 2)],
        "at": [datetime(2024, 1, 1, tzinfo=UTC)] * 4,
        "x": [1, 2, 3, 4],
    }
)
CURRENT = [("a b/%", date(2024, 1, 1), 20), ("c", None, 3), ("d", date(2024, 1, 2), 4)]


def changed_table(folder, **options):
    write_deltalake(folder, ROWS, **options)
    DeltaTable(folder).update({"x": "20"}, predicate="x = 2")
    DeltaTable(folder).delete("x = 1")


def records(project, pattern):
    project.configure(f"[source]\npaths = ['{pattern}']\nunit = ['site']\n")
    run_id = project.run(to_stage="ingest").run_id
    return project.rows(f"SELECT site, day, x FROM history.records WHERE run_id = {run_id} ORDER BY ALL")


def commit(folder, *actions):
    log = folder / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(folder, kind):
    lines = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


@pytest.mark.parametrize("partition_by", [None, ["site", "day"]])
@pytest.mark.sampled(1)
def test_a_table_gives_its_current_rows(empty, partition_by):
    changed_table(empty.folder / "lake/t", partition_by=partition_by)
    for pattern in ("lake/t", "lake/t/**/*.parquet", "lake/**", "lake/*", empty.folder / "lake/t"):
        assert records(empty, pattern) == CURRENT
    if partition_by:
        assert records(empty, "lake/t/site=a*/*/*.parquet") == CURRENT[:1]


@pytest.mark.slow
def test_a_table_in_a_bucket_is_read_a_new_file_at_a_time(empty, s3, tmp_path):
    def upload():
        for file in (tmp_path / "t").rglob("*.*"):
            s3.put(f"lake/{file.relative_to(tmp_path)}", file.read_bytes())

    changed_table(tmp_path / "t", partition_by=["site"])
    upload()
    assert records(empty, f"{s3.url}/lake/t/site=a*/*.parquet") == CURRENT[:1]
    for pattern in ("lake/t/", "lake/**/*.parquet", "lake/t/*/*"):
        assert records(empty, f"{s3.url}/{pattern}") == CURRENT
    write_deltalake(tmp_path / "t", ROWS.tail(1), mode="append")
    upload()
    s3.requests.clear()
    assert records(empty, f"{s3.url}/lake/t") == [*CURRENT, CURRENT[-1]]
    assert len([key for key in s3.keys("GET") if "_delta_log" not in key]) == 1
    denied = Response("<Error><Code>AccessDenied</Code></Error>", 403)
    s3.interfere = lambda request: denied if request.path.endswith(".json") else None
    with pytest.raises(InputError, match="_delta_log: AccessDenied"):
        records(empty, f"{s3.url}/lake/t")


def test_init_takes_the_tables_folder(empty):
    write_deltalake(empty.folder / "t", readings())
    made = empty.cli("init", "t", "--unit", "site")
    assert "480 records" in made.out + made.err
    assert 'paths = ["t"]' in empty.config.read_text()


def test_an_emptied_table_gives_none_of_its_old_rows(empty):
    write_deltalake(empty.folder / "t", ROWS)
    DeltaTable(empty.folder / "t").delete()
    with pytest.raises(InputError, match="no file matches"):
        records(empty, "t/*.parquet")


def test_column_mapping_is_refused_by_name(empty):
    write_deltalake(empty.folder / "t", ROWS, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(InputError, match="has column mapping"):
        records(empty, "t")


def test_deletion_vectors_are_refused_once_there_is_one(empty):
    write_deltalake(table := empty.folder / "t", ROWS, configuration={"delta.enableDeletionVectors": "true"})
    assert len(records(empty, "t")) == 4
    # A portable Roaring bitmap that holds row 0, in the Z85 that the log uses.
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 0)
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(">9I", bitmap + b"\0\0")
    text = "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(bitmap), "cardinality": 1}
    add = first_action(table, "add")
    removed = {"path": add["path"], "dataChange": True}
    commit(table, {"remove": removed}, {"add": add | {"deletionVector": vector}})
    with pytest.raises(InputError, match="has deletion vectors"):
        records(empty, "t")


def test_a_missing_file_a_damaged_log_and_a_missing_extra_are_told(empty, monkeypatch):
    write_deltalake(table := empty.folder / "t", ROWS)
    next(table.glob("*.parquet")).unlink()
    with pytest.raises(InputError, match=r"the Delta log lists .* which is missing"):
        records(empty, "t")
    commit(table, {"add": 1})
    with pytest.raises(InputError, match="cannot read the Delta log of t"):
        records(empty, "t")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install 'ivflow\[delta\]'"):
        records(empty, "t")
