"""A file in a glob that cannot be read."""

import gzip
import io
import os
from pathlib import Path

import pytest

from ivflow import InputError
from tests.support import readings

CONFIG = '[stability]\nrefits = 0\n[source]\npaths = ["in/*"]\nunit = ["site"]\n'
SKIP = CONFIG + 'on_bad_file = "skip"\n'
CUT = gzip.compress(readings().write_csv().encode())[:-500]


def parquet_with_a_bad_page():
    """Its footer and its first column are whole, so the fault shows only when it is converted."""
    readings().write_parquet(file := io.BytesIO())
    return file.getvalue()[:1500] + b"\xff" * 4000 + file.getvalue()[5500:]


@pytest.mark.parametrize(
    "content", [CUT, b"a,b\n1,2\n", parquet_with_a_bad_page()], ids=["cut", "other", "page"]
)
def test_a_bad_file_stops_the_run_unless_it_is_skipped(empty, content):
    empty.configure(SKIP).write(readings(), "in/good").write(content, "in/bad").run(to_stage="ingest")
    assert empty.rows("SELECT _file, count(*) FROM history.records GROUP BY ALL") == [("in/good", 480)]
    assert empty.column("SELECT path FROM history.sources") == ["in/good"]
    assert empty.warnings().startswith("skipped a file: ")
    assert "in/bad" in empty.warnings()
    with pytest.raises(InputError, match="in/bad"):
        empty.configure(CONFIG).run()


@pytest.mark.parametrize("content", [b"", b"\n", gzip.compress(b"")], ids=["nothing", "newline", "packed"])
def test_an_empty_file_among_good_ones_is_a_warning(empty, content):
    with pytest.raises(InputError, match="in/new: it is empty"):
        empty.configure(CONFIG).write(content, "in/new").run()
    empty.write(readings(), "in/old").run(to_stage="ingest")
    assert empty.rows("SELECT _file, count(*) FROM history.records GROUP BY ALL") == [("in/old", 480)]
    assert empty.warnings() == "in/new: it is empty"


def test_init_passes_over_an_empty_file(empty):
    made = empty.write(b"", "in/a.csv").write(readings(), "in/b.csv").cli("init", "in/*.csv")
    assert made.status == 0, made.err
    assert 'unit = ["site"]' in empty.config.read_text()


def test_skipping_hides_neither_a_wrong_config_nor_a_source_that_is_all_bad(empty):
    empty.configure(SKIP).write(CUT, "in/bad")
    with pytest.raises(InputError, match="in/bad"):
        empty.run()
    with pytest.raises(InputError, match='did you mean "site"'):
        empty.write(readings(), "in/good").run("source.unit=sight")


@pytest.mark.slow
def test_a_skipped_file_alerts_once_until_it_changes_or_heals(empty):
    empty.configure(SKIP + "[alerts]\n").write(readings(), "in/good")
    counts = []
    for content in (CUT, CUT, CUT[:-1], readings(seed=1), CUT):
        empty.write(content, "in/bad").run()
        counts.append(
            empty.rows(
                "SELECT count(*), (SELECT count(*) FROM incidents WHERE kind = 'failed' AND status = 'open')"
                " FROM alerts WHERE kind = 'failed' AND text LIKE 'A file was skipped: %in/bad%'"
            )[0]
        )
    assert counts == [(1, 1), (1, 1), (2, 1), (2, 0), (3, 1)]


def test_a_forbidden_file_is_skipped_until_it_may_be_read(empty, monkeypatch):
    def refuse(path, *arguments, open_file=Path.open, **options):
        if path.name == "bad":
            raise PermissionError(13, "Permission denied")
        return open_file(path, *arguments, **options)

    empty.configure(SKIP).write(readings(), "in/good").write(readings(seed=1), "in/bad")
    with monkeypatch.context() as patch:  # since root may read anything
        patch.setattr(Path, "open", refuse)
        patch.setattr(os, "access", lambda path, mode: Path(path).name != "bad")
        empty.run()
    assert "skipped a file: cannot read in/bad: Permission denied" in empty.warnings()
    empty.run()
    assert empty.value("SELECT count(*) FROM records") == 960
