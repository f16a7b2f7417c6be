"""The reply of Prometheus's query API, as records in long form: time, metric, value and each label."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from _ivflow.tasks.sources.formats import text
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.formats.json_lines import LARGEST_ARRAY
from _ivflow.tasks.sources.formats.names import column_names

NAME = "Prometheus"
_START = re.compile(
    rb'(?s)\W*"status"\s*:\s*"error"\s*,\s*"errorType"(?!.*"status")'
    rb'|\W*(?:(?:#|//|```)[^\n]*\n)*[{\[].*("resultType"\s*:\s*"(matrix|vector)"|"values"\s*:\s*\[\s*\[\s*\d{9}[\d.]*\s*,\s*")'
)


def matches(head: bytes) -> bool:
    return bool(_START.match(head.replace(b"\0", b"")))


def read(job: ReadJob) -> Iterator[Piece]:
    if job.path.stat().st_size > LARGEST_ARRAY:
        raise job.error(f"it is over the limit of {LARGEST_ARRAY >> 20} MB", "ask for shorter ranges")
    try:
        series = _series(job, json.loads(b"".join(text.decoded(job))))
        keys = sorted({key for each in series for key in each["metric"]} - {"__name__"})
        names = ["metric", *filter(None, column_names(job, ["time", "value", "metric", "query", *keys])[4:])]
        # To Prometheus, a label that is absent is empty. A function such as rate() takes the name off.
        absent = {"__name__": "value"} | dict.fromkeys(keys, "")
        rows = [list((absent | each["metric"]).values()) for each in series]
        labels = pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")
        points = [
            (place, round(float(time) * 1e6), float(value))
            for place, each in enumerate(series)
            for time, value in (each["values"] if "values" in each else [each["value"]])
        ]
        frame = pl.DataFrame(points, {"place": pl.Int64, "time": pl.Int64, "value": pl.Float64}, orient="row")
    except json.JSONDecodeError as error:
        raise job.error(f"it is not one whole JSON reply ({error.msg})", line=error.lineno) from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise job.error(f"not all of its series have a metric and values ({error})") from None
    job.findings.format, job.findings.text = NAME, set(names[1:])
    time, row = pl.col("time").cast(pl.Datetime("us", "UTC")), pl.int_range(1, frame.height + 1)
    frame = frame.select(time, *labels[frame["place"]], "value", _row=row)
    file = re.sub(r".*/(?=.*[^\W\d_]{2}.*\.json)|\.json.*", "", job.name)
    stem = "_".join(re.findall(r"[^\W\d_]{2,}", file)) or "value"
    if frame.height and any("__name__" not in each["metric"] for each in series):
        job.findings.queries.append((stem, min(frame["time"]), max(frame["time"])))
    if "query" in job.settings.labels:
        frame = frame.with_columns(query=pl.col("metric").replace("value", stem))
    yield job.save(frame)


def _series(job: ReadJob, reply: Any) -> list[Any]:
    """Of a whole reply, or of only its `data` or its `result`."""
    if isinstance(reply, dict):
        if reply.get("status") == "error":
            raise job.error(f"Prometheus answered with an error: {str(reply.get('error'))[:200]}")
        for warning in reply.get("warnings") or ():
            job.warn(f"Prometheus warned: {str(warning)[:200]}")
        reply = reply.get("data", reply)["result"]
    if any(key.startswith("histogram") for each in reply for key in each):
        raise job.error("it holds native histograms", "query their histogram_quantile() instead")
    if not reply:
        raise job.error("it is empty: no series matched the query")
    return list(reply)
