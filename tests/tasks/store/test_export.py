import io
import json

import polars as pl
import pytest
from werkzeug.wrappers import Response

from _ivflow.config.loading import load_settings
from _ivflow.tasks.sources.matching import matching_files
from ivflow import InputError
from tests.manual import blocks
from tests.support import BASIC, Project, readings


def test_a_folder_gets_the_views_keeps_three_sets_and_is_no_source(done, monkeypatch):
    out = done.folder / "results"
    done.write("mine", "results/notes/a.txt")
    folders = []
    for mild in (0.8, 0.85, 0.9, 0.95):
        run_id = done.run("export.path=results", f"detect.mild={mild}", f"explain.cell_level={mild}").run_id
        manifest = json.loads((out / "ivflow-export.json").read_text())
        folders.append(manifest["folder"])
    assert manifest["run_id"] == run_id
    assert {each.name for each in out.iterdir()} == {*folders[1:], "ivflow-export.json", "notes"}
    for view in manifest["views"]:
        assert pl.read_parquet(out / folders[-1] / f"{view}.parquet").equals(done.sql(f"FROM {view}"))
    found = matching_files(load_settings(done.config, ["source.paths=results/**"]))
    assert list(found) == ["results/notes/a.txt"]

    monkeypatch.chdir(done.folder)
    exec("".join(blocks("remote.md", "python")), names := {})
    assert names["scores"].equals(done.sql("FROM scores"))


@pytest.mark.slow
def test_a_second_monitor_cannot_take_over_an_export_but_the_first_may_move_or_start_again(empty, caplog):
    def run(name):
        caplog.clear()
        project = Project(empty.folder / name).configure(BASIC + '[export]\npath = "../out"')
        project.write(readings()).run()
        return "holds the export of another monitor" not in caplog.text

    assert (run("a"), run("b")) == (True, False)
    (empty.folder / "a").rename(empty.folder / "c")
    assert run("c")
    (empty.folder / "c/ivflow.duckdb").unlink()
    assert run("c")


def test_a_failed_export_shows_nothing_new_and_an_idle_run_completes_it(done, s3, caplog):
    def exported():
        manifest = json.loads(s3.get("out/ivflow-export.json"))
        return pl.read_parquet(io.BytesIO(s3.get(f"out/{manifest['folder']}/cells.parquet")))

    path, before = f"export.path={s3.url}/out/", done.sql("FROM cells")
    done.run(path)
    s3.interfere = lambda request: Response("", 403) if request.path.endswith("units.parquet") else None
    done.run(path, "explain.cell_level=0.5")
    assert "its export failed" in caplog.text
    assert exported().equals(before)
    assert not before.equals(done.sql("FROM cells"))
    s3.interfere = None
    assert done.ran(path, "explain.cell_level=0.5") == []
    assert exported().equals(done.sql("FROM cells"))
    s3.requests.clear()
    done.run(path, "explain.cell_level=0.5")
    assert s3.keys("PUT") == ["out/ivflow-export.json"]


def test_an_unset_variable_fails_the_run(done):
    with pytest.raises(InputError, match=r"export\.path: the environment variable NO_SUCH is not set"):
        done.run("export.path=${NO_SUCH}/out")
