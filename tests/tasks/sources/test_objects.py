import glob
import gzip
import io

import pytest
from werkzeug.wrappers import Response

from _ivflow.config.loading import load_settings
from _ivflow.tasks.lake.buckets import Bucket
from _ivflow.tasks.lake.globs import matches
from _ivflow.tasks.sources.matching import matching_files
from ivflow import InputError, TransientError
from tests.support import Project, aggregated, readings

SCORES = "SELECT unit, distance2, verdict FROM scores ORDER BY unit"


def reading(project, pattern):
    return project.configure(f"[source]\npaths = ['{pattern}']\nunit = ['site']\n")


def names(project, pattern):
    return list(matching_files(load_settings(reading(project, pattern).config)))


def ingested(project, *overrides):
    run_id = project.run(*overrides, to_stage="ingest").run_id
    return project.value(f"SELECT count(*) FROM history.records WHERE run_id = {run_id}")


def test_init_and_run_give_the_scores_of_the_local_file(s3, empty, tmp_path, monkeypatch):
    s3.put("in/data.csv", readings().write_csv())
    monkeypatch.setenv("LAKE", s3.url)
    local = Project(tmp_path / "local").write(readings())
    for project, source in ((empty, "${LAKE}/in/*.csv"), (local, "data.csv")):
        made = project.cli("init", source, "--unit", "site")
        assert made.status == 0, made.err
        assert s3.keys("GET") == (["in/data.csv"] if project is empty else [])
        project.run()
        s3.requests.clear()
    assert empty.rows(SCORES) == local.rows(SCORES)
    assert s3.bucket not in empty.config.read_text() + empty.value("SELECT config::VARCHAR FROM runs")


@pytest.mark.slow
def test_every_format_is_read_and_only_what_is_new_is_fetched(s3, empty, tmp_path):
    parts = list(readings().iter_slices(96))
    parts[0].write_parquet(parquet := io.BytesIO())
    parts[1].write_excel(workbook := io.BytesIO())
    s3.put("in/a b%20é#[1].parquet", parquet.getvalue())
    s3.put("in/b.xlsx", workbook.getvalue())
    s3.put("in/c.jsonl", parts[2].write_ndjson())
    s3.put("in/d.csv.gz", gzip.compress(parts[3].write_csv().encode()))
    assert ingested(reading(empty, f"{s3.url}/in/*")) == 384
    assert len(s3.keys("GET")) == 4
    s3.put("in/e.csv", parts[4].write_csv())
    assert aggregated(empty) == aggregated(Project(tmp_path / "local").configure().write(readings()))
    assert s3.keys("GET") == ["in/e.csv"]
    assert (ingested(empty), s3.keys("GET")) == (480, [])
    s3.put("in/e.csv", parts[4].head(6).write_csv())
    assert (ingested(empty), s3.keys("GET")) == (390, ["in/e.csv"])
    assert not list(empty.folder.rglob("*.xlsx"))
    assert ingested(empty, "source.where=site = 's00'") == 12


def test_a_listing_goes_past_a_thousand_objects_and_leaves_out_markers(s3, empty):
    keys = [f"in/{number // 500}/{number:04}.csv" for number in range(1005)]
    for key in [*keys, "in/_SUCCESS", "in/0/_temporary/0/a.csv", "in/0/.a.crc", "input/a.csv"]:
        s3.put(key, "x")
    s3.put("in/0/", "")
    assert names(empty, f"{s3.url}/in/**") == [f"{s3.url}/{key}" for key in keys]
    assert names(empty, f"{s3.url}/in/2/*1.csv") == [f"{s3.url}/in/2/1001.csv"]
    assert names(empty, f"{s3.url}/in/2/1001.csv") == [f"{s3.url}/in/2/1001.csv"]
    assert s3.keys("GET") == []


@pytest.mark.parametrize("pattern", ["*", "**", "**/*.csv", "a/**", "*/*", "a/**/c.csv", "?/[bc]*", "a/.*"])
def test_a_glob_means_what_it_does_on_a_disk(empty, pattern):
    files = ["c.csv", "a/c.csv", "a/b/c.csv", "a/b/d.txt", "a/.e.csv", ".f/c.csv"]
    for name in files:
        empty.write("", name)
    expected = set(glob.glob(pattern, root_dir=empty.folder, recursive=True)) & set(files)
    assert {name for name in files if matches(name, pattern)} == expected != set()


def test_sparks_unfinished_files_and_markers_are_not_read(empty):
    for name in ("_a.csv", "b.csv", "_SUCCESS", "_committed_12", "_started_12", "_temporary/0/c.csv"):
        empty.write("x", f"out/{name}")
    assert names(empty, "out/**") == ["out/_a.csv", "out/b.csv"]
    assert names(empty, "out/_temporary/*/*") == ["out/_temporary/0/c.csv"]


def test_a_path_comes_from_the_environment_unless_it_exists_as_written(empty, monkeypatch):
    empty.write("x", "US$/${OLD}/a.csv").write("x", "new/b.csv")
    monkeypatch.setenv("NEW", "new")
    assert names(empty, "US$/${OLD}/*.csv") == ["US$/${OLD}/a.csv"]
    assert names(empty, "${NEW}/*.csv") == ["new/b.csv"]
    monkeypatch.delenv("NEW")
    with pytest.raises(InputError, match=r"source\.paths: the environment variable NEW is not set"):
        names(empty, "${NEW}/*.csv")


def test_bad_addresses_are_named(s3, empty):
    for pattern, cause in (
        ("s3://no-such-bucket/*.csv", "NoSuchBucket"),
        ("s3://no-such-bucket/a.csv", "NoSuchBucket"),
        (f"{s3.url}/a.csv", "no file matches"),
        (s3.url, "no file matches"),
        ("s3://key:hush@bucket/a.csv", "^(?!.*hush).*a bucket's name"),
        (f"{s3.endpoint}/a.csv", "http:// is not supported"),
    ):
        with pytest.raises(InputError, match=cause):
            names(empty, pattern)


def test_without_credentials_nothing_is_asked(s3, empty, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_EC2_METADATA_DISABLED")
    with pytest.raises(InputError, match=r"(?s)no credentials.*Profiles are not read"):
        names(empty, f"{s3.url}/*.csv")
    assert s3.requests == []


def test_faults_are_told_and_lose_nothing(s3, empty):
    first, second = (part.write_csv().encode() for part in readings().iter_slices(240))
    s3.put("a.csv", first)
    reading(empty, f"{s3.url}/*.csv").run()
    before = empty.rows(SCORES)
    s3.put("b.csv", second)

    def refuse(request):
        body = "<Error><Code>SignatureDoesNotMatch</Code><CanonicalRequest>hush</CanonicalRequest></Error>"
        return Response(body, 403)

    def replace(request):
        if request.path.endswith("b.csv"):
            s3.put("b.csv", second + b"s99,1,1,1\n")

    def cut(request):
        if request.path.endswith("b.csv"):
            whole = Response.from_app(s3.moto, request.environ, buffered=True)
            whole.response = [whole.data[: len(whole.data) // 2]]
            return whole
        return None

    for s3.interfere, kind, cause in (
        (refuse, InputError, "SignatureDoesNotMatch"),
        (replace, TransientError, "b.csv changed while it was being read"),
        (cut, TransientError, "b.csv"),
    ):
        with pytest.raises(kind, match=cause) as caught:
            empty.run()
        assert "hush" not in str(caught.value)
        assert empty.rows(SCORES) == before
    s3.requests.clear()
    s3.interfere = lambda request: None if "Range" in request.headers else cut(request)
    assert ingested(empty) == 481
    assert s3.keys("GET") == ["b.csv", "b.csv"]  # the download was resumed


def test_a_busy_server_is_waited_for_and_a_slow_request_is_no_bad_input(s3):
    s3.put("a.csv", "x")
    answers = [Response("<Code>SlowDown</Code>", 503)] * 5
    s3.interfere = lambda request: answers.pop() if answers else None
    assert len(Bucket(s3.url).objects("", deep=True)) == 1
    s3.interfere = lambda request: Response("<Code>RequestTimeout</Code>", 400)
    with pytest.raises(TransientError, match="RequestTimeout"):
        Bucket(s3.url).objects("", deep=True)
