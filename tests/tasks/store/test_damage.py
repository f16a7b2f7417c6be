"""Stored files that were deleted or cut, or had a bit flipped."""

import shutil

import duckdb
import polars as pl
import pytest

from _ivflow import checksums
from _ivflow.tasks.store import journal, publish
from _ivflow.tasks.store.folder import Folder
from tests.fleet import MONITORED, day, machines
from tests.flips import flip, flip_repeatedly
from tests.support import BASIC, Project, readings, results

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


@pytest.mark.parametrize("damage", [delete, cut, blank])
@pytest.mark.sampled(1)
def test_a_damaged_output_is_rebuilt_with_what_came_from_it(stored, damage):
    before = results(stored)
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


def test_no_flipped_bit_changes_a_result_silently(tmp_path):
    outcomes = flip_repeatedly(tmp_path, 6, seed=0)
    assert outcomes.total() == 6
    assert {outcome for _, outcome in outcomes} <= {"mended", "refused"}


@pytest.mark.slow
def test_a_run_hashes_no_stored_part_that_it_does_not_use(stored, monkeypatch):
    def add(number):
        return stored.write(readings(seed=number).with_columns(day=day(number)), f"{number}.csv")

    stored = Project(stored.folder / "timed")
    stored.configure(BASIC.replace("data.csv", "*.csv") + 'time = "day"\n[stability]\nrefits = 0\n')
    for number in range(4):
        add(number)
    stored.run()
    old, hashed, of_file = (
        {part.stat().st_ino for part in files(stored, "**/records/*")},
        set(),
        checksums.of_file,
    )
    monkeypatch.setattr(
        checksums, "of_file", lambda path, **how: hashed.add(path.stat().st_ino) or of_file(path, **how)
    )
    add(4).run(to_stage="ingest")
    assert hashed
    assert not hashed & old


def test_readers_refuse_a_flipped_bit_or_say_what_they_leave_out(stored, caplog):
    with duckdb.connect(stored.database) as writer:
        writer.execute("CREATE VIEW mine AS FROM history.records")
    before = stored.cli("explain", "s00").out
    flip(part := files(stored, "outputs/*/records/*")[0], 8 * 2000)
    assert stored.value("SELECT count(*) FROM dropped") == 0
    assert stored.value("SELECT count(*) FROM duckdb_columns() WHERE table_name = 'mine'") == 9
    assert "are damaged" in stored.cli("sql", "SELECT sum(x) FROM mine").err
    assert stored.cli("explain", "s00").out == before
    assert "records are named by their ids alone" in caplog.text
    flip(part, 8 * 2000)  # as if it were restored from a backup
    assert stored.value("SELECT count(*) FROM mine") == 1440
    flip(files(stored, "outputs/*/dropped/*")[0], 8 * 20)
    assert stored.cli("report", "-o", "page.html").status == 0
    assert "the counts of dropped records and rejects are left out" in caplog.text


def test_check_names_the_damage_and_the_next_run_mends_it(stored):
    assert stored.cli("check").out.startswith("Found no damage in ivflow.duckdb and the ")
    flip(part := files(stored, "outputs/*/records/*")[0], 8 * 2000)
    checked = stored.shell("check", PYTHONPROFILEIMPORTTIME="1")
    assert checked.status == 1
    assert f"{part.name} is damaged\n  `ivflow run` makes it again" in checked.out
    assert " prefect" not in checked.err
    assert stored.ran() == FROM_INGEST
    assert stored.cli("check").status == 0


def test_check_finds_a_flipped_bit_in_any_file_and_a_missing_folder(stored):
    journal.append(Folder.beside(stored.database), journal.Entries(mutes=[journal.Mute(entity="s00")]))
    for pattern in ("outputs/*/output.json", "outputs/*/sizes.json", "sources/**/sizes.json", "*/*.json"):
        path = files(stored, pattern)[0]
        flip(path, bit := 8 * (path.stat().st_size // 2))
        assert f"{path.name} is damaged" in stored.cli("check").out
        flip(path, bit)
    assert stored.cli("check").status == 0
    files(stored, "outputs/*")[0].rename(stored.folder / "elsewhere")
    assert "is missing" in stored.cli("check").out


def add_night(project, number):
    """With a time column, today's file takes the place of yesterday's, whose records are then held."""
    if "time" in project.config.read_text():
        days = (0, 10) if number == 0 else (9 + number, 10 + number)
        records = machines(14, 3, 4).filter(pl.col("time").is_between(*map(day, days), closed="left"))
        return project.write(records, "today.csv" if number else "first.csv")
    return project.write(readings(seed=number))


@pytest.fixture(scope="module", params=["timed", "untimed"])
def nightly(request, tmp_path_factory):
    """Three nights, of which the first has its records in Parquet alone, and what a killed run leaves."""
    config = MONITORED + "[alerts]\n" if request.param == "timed" else BASIC + "[stability]\nrefits = 0\n"
    project = Project(tmp_path_factory.mktemp("nightly")).configure(config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(publish, "MOST_RECORDS_IN_DATABASE", 100)
        add_night(project, 0).run()
    for number in (1, 2):
        add_night(project, number).run()
    folder = Folder.beside(project.database)
    shutil.copytree(files(project, "outputs/*")[0], folder.outputs / ("0" * 32))
    folder.write_checked(folder.root / "runs/4.json", "{}")
    return project


def flip_a_bit(path):
    flip(path, 8 * (path.stat().st_size // 2))


def assert_the_advice_works(nightly, folder, paths, damage, has_news):
    project = Project(shutil.copytree(nightly.folder, folder))
    for path in paths:
        damage(folder / path.relative_to(nightly.folder))
    checked = project.cli("check")
    assert checked.status or damage is delete  # a note or a hash may well be absent
    assert checked.out.count("the next run") + checked.out.count("`ivflow run`") >= checked.status
    ended = (add_night(project, 3) if has_news else project).cli("run", "--direct")
    assert ended.status == 0, (paths, ended.err)
    assert project.cli("check").status == 0, paths
    assert has_news or results(project)["scores"] == results(nightly)["scores"]


def stored_files(project):
    return [path for path in files(project, "*/**/*") if path.is_file()]


@pytest.mark.slow
@pytest.mark.parametrize(("damage", "has_news"), [(flip_a_bit, False), (flip_a_bit, True), (delete, True)])
@pytest.mark.parametrize("kind", ["*.parquet", "sizes.json", "*.json"])
def test_check_passes_once_its_advice_is_followed(nightly, tmp_path, kind, damage, has_news):
    paths = [path for path in stored_files(nightly) if path.match(kind)]
    assert_the_advice_works(nightly, tmp_path / "project", paths, damage, has_news)


@pytest.mark.slow
@pytest.mark.parametrize(("damage", "has_news"), [(flip_a_bit, False), (flip_a_bit, True), (delete, True)])
def test_check_passes_after_its_advice_whichever_file_is_damaged(nightly, tmp_path, damage, has_news):
    for number, path in enumerate(stored_files(nightly)):
        assert_the_advice_works(nightly, tmp_path / str(number), [path], damage, has_news)


@pytest.mark.sampled(1)
def test_a_night_goes_on_without_the_damaged_records_of_the_last(nightly, tmp_path):
    project = Project(shutil.copytree(nightly.folder, tmp_path / "project"))
    for path in files(project, "outputs/*/*/*"):
        flip_a_bit(path)
    add_night(project, 3).run()
    assert project.value("SELECT count(*) FROM scores") in (3 * 13, 40)


def test_a_stray_file_is_no_damage_and_stops_no_run(stored):
    stored.write("", "ivflow.duckdb.d/outputs/.DS_Store")
    assert (stored.ran(), stored.cli("check").status) == ([], 0)


def test_a_damaged_mute_is_not_taken_for_another_entity(done):
    journal.append(Folder.beside(done.database), journal.Entries(mutes=[journal.Mute(entity="s00")]))
    (path,) = files(done, "journal/*")
    flip(path, 8 * (path.read_bytes().index(b"s00") + 2))
    assert f"{path.name} is damaged" in done.cli("run", "--direct").err
    assert done.value("SELECT count(*) FROM _store.mutes") == 0
    assert path.exists()


def test_damage_in_the_database_is_named_by_whatever_reads_it(done):
    with duckdb.connect(done.database) as writer:  # a table that no run reads
        writer.execute("CREATE TABLE mine AS SELECT hash(range) AS n FROM range(200000); CHECKPOINT")
        block = writer.sql("SELECT max(block_id) FROM pragma_storage_info('mine')").fetchall()[0][0]
    flip(done.database, 8 * (3 * 4096 + block * 2**18 + 100))
    before = done.database.read_bytes()
    for command in (["check"], ["sql", "SELECT sum(n) FROM mine"]):
        ended = done.cli(*command)
        assert ended.status == 1
        assert "ivflow.duckdb is damaged" in ended.out + ended.err
    assert "main.mine cannot be read" in done.cli("check").out
    assert done.database.read_bytes() == before
    done.database.write_bytes(before[: 3 * 4096 + block * 2**18])
    assert "ivflow.duckdb is damaged" in done.cli("check").out


def test_a_forced_run_replaces_stored_rows(done, finished):
    with duckdb.connect(done.database) as writer:
        writer.execute("UPDATE _store.intervals SET upper = upper * 2 + 50; DELETE FROM _store.shapley")
        writer.execute("DELETE FROM _store.records_1 WHERE _row < 100")
    done.run(force=True)
    assert results(done) == results(finished)


def test_a_user_who_cannot_enter_the_folder_still_reads_the_file(stored, monkeypatch):
    def refuse(folder, fingerprint):
        raise PermissionError

    monkeypatch.setattr(Folder, "output", refuse)
    assert stored.value("SELECT count(*) FROM scores") == 40
