"""A web server's access log: the common and the combined format, with any further fields at the end."""

import re
from collections.abc import Iterator

import polars as pl

from _ivflow.tasks.sources.formats import text
from _ivflow.tasks.sources.formats.batches import BadLine, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import column_names

NAME = "access log"
# Looser than _LINE, so that a log in another format is refused, and not taken for a table.
_START = re.compile(rb'(?m)^(?:[^"\t\n]* )?\[\d[\w/-]{9,10}[:T ]\d\d:[^]\n]+\] [^"\t\n]*"[A-Z]+ \S+ HTTP/')
_QUOTED = r'(?:[^"\\]|\\.)*'
_LINE = (
    r"^(?:(?<host>[\w.:-]+) )?(?<client>[\w:\[][\w.:%\[\]-]*(?:, [\w.:]+)*) \S+ (?<user>[^\[]+?) "
    r'\[(?<time>[^\]]+)\] "(?<request>.*?)" (?<status>\d{3}) (?<bytes>\d+|-)'
    rf'(?: "(?<referer>{_QUOTED})" "(?<agent>{_QUOTED})")?(?<rest>\s.*)?$'
)
_REQUEST = r"^(?<method>[A-Z-]+) (?<path>[^?]*?)(?:\?(?<query>.*?))?(?: (?<protocol>HTTP/[\d.]+))?$"
# An empty field leaves two spaces. nginx lists several upstreams, or proxies, in one field.
_FIELD = rf'\s(?:(?:\w+=)?"{_QUOTED}"|(?:\S*[^\s,])?(?:(?:,| :) \S*[^\s,])*)'
_SEVERAL = r"^[\d.-]+(?:(?:,| :) [\d.-]+)+$"
_ADDRESSES = r"^(?:\d+(?:\.\d+){3}|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*), "
_TEXT = ("client", "user", "method", "path", "query", "protocol", "referer", "agent")
_MOST_FIELDS = 100


def matches(head: bytes) -> bool:
    return bool(_START.search(head.replace(b"\0", b"")))


def read(job: ReadJob) -> Iterator[Piece]:
    job.findings.format, job.findings.text, start = NAME, set(_TEXT), 1
    for block in text.blocks(job):
        lines = pl.DataFrame({"line": block.decode().split("\n")[:-1]}).with_row_index("_row", start)
        start += lines.height
        lines = lines.select(pl.col("_row").cast(pl.Int64), pl.col("line").str.strip_chars())
        frame = lines.with_columns(parts=pl.col("line").str.extract_groups(_LINE)).unnest("parts")
        odd = frame.filter(pl.col("time").is_null(), pl.col("line") != "").select("_row", "line")
        frame = frame.drop_nulls("time").with_columns(pl.col("request").str.extract_groups(_REQUEST))
        frame = frame.unnest("request").with_columns(pl.col("client").str.replace(",.*", ""))
        own = frame.select("time", *_TEXT, "status", pl.col("bytes").replace("-", "0"))  # "-" is no body
        columns = [*own, *(each for each in (frame["host"], *_further_fields(job, frame)) if each.count())]
        names = column_names(job, [each.name for each in columns])
        named = [each.replace(["-", ""], None).alias(str(n)) for each, n in zip(columns, names, strict=True)]
        bad = [BadLine(row, line, "not in the common or combined log format") for row, line in odd.rows()]
        yield job.save(pl.DataFrame([*named, frame["_row"]]), bad, ".")


def _further_fields(job: ReadJob, frame: pl.DataFrame) -> Iterator[pl.Series]:
    """`rt=0.12` gives the column `rt`. A field without a name is called by its place, as in `field1`."""
    field = pl.col("field")
    fields = frame.select("_row", field=pl.col("rest").str.extract_all(_FIELD)).explode("field").drop_nulls()
    place = pl.format("field{}", field.cum_count().over("_row"))
    field = field.str.slice(1)
    value = field.str.replace(r"^\w+=", "").str.strip_chars('"').replace(["-", ""], None)
    name = pl.coalesce(field.str.extract(r"^(\w+)="), place)
    fields = fields.select("_row", name=name, value=_one_of(value))
    if fields["name"].n_unique() > _MOST_FIELDS:
        raise job.error(f"its lines end in more than the limit of {_MOST_FIELDS} further fields")
    for own in fields.unique(["_row", "name"], maintain_order=True).partition_by("name"):
        aligned = frame.select("_row").join(own, "_row", "left", maintain_order="left")
        yield aligned["value"].alias(own["name"][0])


def _one_of(value: pl.Expr) -> pl.Expr:
    """Upstreams' times add up, and their last status counts. Of addresses, the first is the client's."""
    each = value.str.extract_all(r"[\da-fA-F.:]{2,}|\d")
    seconds = each.list.eval(pl.element().cast(pl.Float64, strict=False)).list.sum().round(6).cast(pl.String)
    return (
        pl.when(value.str.contains(_ADDRESSES)).then(each.list.first())
        .when(~value.str.contains(_SEVERAL)).then(value)
        .when(value.str.contains(".", literal=True)).then(seconds)
        .otherwise(each.list.last())
    )  # fmt: skip
