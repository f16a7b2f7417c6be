"""Stored files that were deleted or cut."""

import duckdb
import pytest

from _ivflow.tasks.stages import ingest
from _ivflow.tasks.store import publish
from _ivflow.tasks.store.folder import Folder
from tests.flips import flip
from tests.support import BASIC, readings, results

FROM_INGEST = ["ingest", "aggregate", "latent", "fit", "detect", "explain"]


@pytest.fixture
def stored(empty, monkeypatch):
    """Three files of 480 records, which stay in Parquet."""
    monkeypatch.setattr(publish, "MOST_RECORDS_IN_DATABASE", 100)
    empty.configure(BASIC.replace("data.csv", "*.csv") + "[stability]\nrefits = 0\n")
    for number in range(3):
        empty.write(readings(seed=number), f"{number}.csv")
    empty.run()
    return empty


def files(project, pattern):
    found = sorted((project.folder / "ivflow.duckdb.d").glob(pattern))
    assert found
    return found


def cut(path):
    path.write_bytes(path.read_bytes()[:-20])


def blank(path):
    path.write_bytes(bytes(path.stat().st_size))


def delete(path):
    path.unlink()


def as_in_format_1(project):
    for path in files(project, "**/sizes.json"):
        path.unlink()


@pytest.mark.parametrize(
    ("damage", "old"), [(delete, False), (cut, False), (blank, False), (delete, True), (cut, True)]
)
def test_a_damaged_output_is_rebuilt_with_what_came_from_it(stored, damage, old):
    before = results(stored)
    if old:
        as_in_format_1(stored)
    damage(files(stored, "outputs/*/records/*")[-1])
    damage(files(stored, "sources/*/*/records/*")[0])
    assert "its stored files are damaged" in stored.cli("plan").out
    assert "are damaged" in stored.cli("sql", "SELECT count(*) FROM records").err
    assert stored.value("SELECT count(*) FROM scores") == 40
    assert (stored.cli("explain", "s00").status, stored.cli("report").status) == (0, 0)
    assert stored.ran() == FROM_INGEST
    assert results(stored) == before
    assert stored.ran("aggregate.trim=[0.1, 0.9]") == FROM_INGEST[1:]
    assert stored.value("SELECT max(rows_in) FROM stage_runs WHERE run_id = 3") == 1440


def test_whole_files_without_sizes_are_reused_and_get_sizes(stored, monkeypatch):
    as_in_format_1(stored)
    assert stored.ran() == []
    assert files(stored, "outputs/*/sizes.json")
    monkeypatch.setattr(ingest, "convert", None)
    (stored.folder / "2.csv").unlink()
    stored.run()
    assert stored.value("SELECT count(*) FROM records") == 960


def test_cut_descriptions_are_made_again(stored):
    stored.write("{", "ivflow.duckdb.d/runs/2.json")
    for path in files(stored, "**/*.json"):
        cut(path)
    assert stored.ran() == FROM_INGEST
    assert stored.value("SELECT count(*) FROM records") == 1440


def test_records_of_a_source_that_has_changed_are_said_to_be_gone(stored):
    cut(files(stored, "outputs/*/records/*")[0])
    ended = stored.write(readings(seed=9), "2.csv").cli("run", "--direct")
    assert "warning: the records of run 1 are gone" in ended.err
    assert stored.rows("SELECT run_id, count(*) FROM history.records GROUP BY ALL") == [(2, 1440)]


def test_damage_that_keeps_the_size_of_a_part_without_a_checksum_names_the_repair(stored):
    as_in_format_1(stored)
    part = files(stored, "outputs/*/records/*")[0]
    part.write_bytes(b"PAR1" + b"\xff" * 3000 + part.read_bytes()[3004:])
    assert "--force" in stored.cli("run", "--direct", "--from", "aggregate").err
    stored.run(force=True)
    assert stored.value("SELECT count(*) FROM records") == 1440


def test_a_run_that_reads_a_flipped_bit_mends_the_part_and_its_links(stored):
    before = results(stored)
    flip(files(stored, "outputs/*/records/*")[0], 8 * 2000)
    assert stored.ran() == []
    ended = stored.cli("run", "--direct", "--from", "aggregate")
    assert ended.status == 0
    assert "000000000.parquet is damaged" in ended.err
    assert stored.column("SELECT status FROM runs") == ["succeeded"] * 3
    assert results(stored) == before
    assert Folder.beside(stored.database).find_damage() == []


def test_a_forced_run_replaces_stored_rows(done, finished):
    with duckdb.connect(done.database) as writer:
        writer.execute("UPDATE _store.bounds SET upper = upper * 2 + 50; DELETE FROM _store.shapley")
        writer.execute("DELETE FROM _store.records_1 WHERE _row < 100")
    done.run(force=True)
    assert results(done) == results(finished)


def test_a_user_who_cannot_enter_the_folder_still_reads_the_file(stored, monkeypatch):
    def refuse(folder, fingerprint):
        raise PermissionError

    monkeypatch.setattr(Folder, "output", refuse)
    assert stored.value("SELECT count(*) FROM scores") == 40
