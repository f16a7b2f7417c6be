"""One table in the layouts that other tools write. Each must give the clean table's intervals."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from _ivflow.tasks.sources.formats.archives import zstd
from tests.support import Project, parsed

NAMES = ["temp", "rh", "wind"]
TIMES = [datetime(2024, 2, 20) + timedelta(hours=3 * step) for step in range(8 * 16)]
VALUES = (np.random.default_rng(0).normal([15, 60, 8], [3, 8, 1.5], (len(TIMES), 3))).round(1).tolist()
FRAME = pd.DataFrame(VALUES, pd.DatetimeIndex(TIMES, name="time"), NAMES)
DAILY = FRAME.resample("D").agg(["min", "max"])
BOUNDS = DAILY.to_numpy().tolist()


def lines(header, row, above="", below=""):
    """`row` is a format with the time `t`, the number `n` and the values `a`, `b` and `c`."""
    records = (
        row.format(t=t, n=n, a=a, b=b, c=c, epoch=int((t - datetime(1970, 1, 1)).total_seconds()))
        for n, (t, (a, b, c)) in enumerate(zip(TIMES, VALUES, strict=True), 1)
    )
    return above + "\n".join([header, *records]) + "\n" + below


def long_form(header, row, above=""):
    records = (
        row.format(t=t, name=name, series=j, value=values[j], unit=("°C", "%", "m/s")[j])
        for j, name in enumerate(NAMES)
        for t, values in zip(TIMES, VALUES, strict=True)
    )
    return above + "\n".join([header, *records]) + "\n"


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def excel(frame):
    frame.to_excel(buffer := io.BytesIO(), engine="xlsxwriter")
    return buffer.getvalue()


def xlsb(rows):
    """The few records of MS-XLSB that a workbook of one sheet needs."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        start = struct.pack("<II", column, 0)
        if isinstance(value, str):
            return record(8, start + text(value) + bytes(10))
        return record(5, start + struct.pack("<d", value))

    size = struct.pack("<4I", 0, max(rows), 0, 3)
    cells = b"".join(
        record(0, struct.pack("<I", row) + bytes(13)) + b"".join(cell(*each) for each in values.items())
        for row, values in rows.items()
    )
    sheet = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Data"))
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    return zipped(
        **{
            "_rels/.rels": '<Relationships><Relationship Id="rId1" Target="xl/workbook.bin" Type="http://schemas.'
            'openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>',
            "xl/_rels/workbook.bin.rels": link,
            "xl/workbook.bin": record(131)
            + record(143)
            + sheet
            + record(144)
            + record(157, bytes(26))
            + record(132),
            "xl/worksheets/sheet1.bin": record(129) + record(148, size) + record(145) + cells + record(146),
        }
    )


SHEET = {
    row: dict(enumerate(cells))
    for row, cells in enumerate(
        [["time", *NAMES], *([str(t), *v] for t, v in zip(TIMES, VALUES, strict=True))]
    )
}
PLAIN = "{t},{a},{b},{c}"
CLEAN = lines("time,temp,rh,wind", PLAIN)
HALVES = CLEAN.splitlines(keepends=True)
SUMMARY = FRAME.agg(["sum", "mean", "max", "min"]).round(2).set_axis(["Total", "Average", "Max", "Min"])
BY_DAY = "".join(
    day.to_csv(header=False)
    + f"{date:%Y-%m-%d} Total,"
    + ",".join(f"{each:.1f}" for each in day.sum())
    + "\n"
    for date, day in FRAME.resample("D")
)
INFLUX = (
    "#group,false,false,true,true,false,false,true,true\n"
    f"#datatype,string,long,{'dateTime:RFC3339,' * 3}double,string,string\n#default,_result,,,,,,,\n"
)

RECORDS = {
    "NOAA buoy": lines(
        "#YY  MM DD hh mm temp   rh  wind  VIS\n#yr  mo dy hr mn degC    %   m/s  nmi",
        "{t:%Y %m %d %H %M} {a:4} {b:5} {c:4}   MM",
    ),
    "NASA POWER": lines(
        "YEAR,DOY,HR,temp,rh,wind",
        "{t:%Y,%j,%H},{a},{b},{c}",
        "-BEGIN HEADER-\nDates (month/day/year): 02/20/2024 to 03/06/2024\nLatitude  38.7\n-END HEADER-\n",
    ),
    "KNMI": lines(
        "# STN,YYYYMMDD,   HH, temp,   rh, wind\n#",
        "  260,{t:%Y%m%d},{t.hour:5},{a:5},{b:5},{c:5}",
        "# SOURCE: a service, with notes, and commas\n# temp = Temperature (in degrees), at 1.50 m\n#\n",
    ),
    "UCI air quality": lines("Date;Time;temp;rh;wind;;", "{t:%d/%m/%Y;%H:%M:%S};{a};{b};{c};;")
    .replace(".", ",")
    .replace(":", "."),
    "Campbell array": lines("Year,Day,Hour_Minute,temp,rh,wind", "{t:%Y,%j,%-H%M},{a},{b},{c}"),
    "twelve-hour clock": lines("Date,Time,temp,rh,wind", "{t:%m/%d/%Y,%-I:%M %p},{a},{b},{c}"),
    "InfluxDB": long_form(
        ",result,table,_start,_stop,_time,_value,_field,_measurement",
        ",,{series},2024-01-01T00:00:00Z,2024-04-01T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},{value},{name},weather",
        INFLUX,
    ),
    "OpenAQ": long_form(
        "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value",
        "7,2{series},Porto,{t:%Y-%m-%dT%H:%M:%S}+01:00,41.1,-8.6,{name},{unit},{value}",
    ),
    "tags": long_form("Timestamp,Tag,Value", "{t},{name},{value}"),
    "USGS": lines(
        "agency_cd\tdatetime\ttz_cd\ttemp\trh\twind\n5s\t20d\t6s\t14n\t14n\t14n",
        "USGS\t{t:%Y-%m-%d %H:%M}\tEST\t{a}\t{b}\t{c}",
        "# Provisional, may be revised.\n#\n# TS_ID\tParameter\tDescription\n# 123\t00060\tFlow\n#\n",
    ),
    "HOBO": lines(
        '"#","Date Time, GMT+01:00","temp","rh","wind"',
        "{n},{t:%m/%d/%y %I:%M:%S %p},{a},{b},{c}",
        '"Plot Title: roof"\n',
    ),
    "numpy": lines("# time,temp,rh,wind", "{epoch},{a},{b},{c}"),
    "numpy with spaces": lines("# time temp rh wind", "{epoch} {a} {b} {c}", "# made by hand\n", "# end\n"),
    "words above": lines("time,temp,rh,wind", PLAIN, "site,city,country,owner\nroof,Porto,Portugal,us\n"),
    "types and units": lines("time,temp,rh,wind\ndatetime,float,float,float\n,[°C],[%],[m/s]", PLAIN),
    "footers": CLEAN + SUMMARY.to_csv(header=False),
    "Excel subtotals": "time,temp,rh,wind\n"
    + BY_DAY
    + SUMMARY[:1].to_csv(header=False).replace("Total", "Grand Total"),
    "a total in bold": CLEAN + SUMMARY[:1].to_csv(header=False).replace("Total", "**Total**"),
    "pandas margins": CLEAN + SUMMARY[1:2].to_csv(header=False).replace("Average", "All"),
    "other times": lines("time,temp,rh,wind,received,tag,clock", PLAIN + ",{epoch}123,{t:%Y%m%d},{t:%H%M}"),
    "counters": lines("time,temp,rh,wind,seq,meter", PLAIN + ",{n},{n}{n:03}.5"),
    "Grafana": lines('"Time","temp","rh","wind"', "{t},{a} °C,{b}%,{c} m/s", "sep=,\n"),
    "units without a space": lines("time;temp;rh;wind", "{t};{a}°C;{b};{c}km/h").replace(".", ","),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": zstd.compress(CLEAN.encode()),
    "gzipped workbook": gzip.compress(excel(FRAME)),
    "zip of parts": zipped(
        **{
            "README.txt": "Notes",
            "__MACOSX/._a.csv": "\0",
            "a.csv": "".join(HALVES[:60]),
            "b.csv": "".join(HALVES[:1] + HALVES[60:]),
        }
    ),
    "xlsb": xlsb(SHEET),
}


def rows_of(bounds, row):
    return "\n".join(row.format(*each, kind="ab"[n % 2], n=n) for n, each in enumerate(bounds)) + "\n"


INTERVALS = {
    "pandas levels": DAILY.to_csv(),
    "pandas levels without an index": DAILY.reset_index().to_csv(index=False),
    "pandas levels in Excel": excel(DAILY),
    "bounds above": DAILY.swaplevel(axis=1).to_csv(),
    "merged cells saved as CSV": "Day,temp,,rh,,wind,\n,Min,Max,Min,Max,Min,Max\n"
    + DAILY.to_csv(header=False),
    "R": '"temp" "temp.1" "rh" "rh.1" "wind" "wind.1" "class"\n'
    + rows_of(BOUNDS, '{} {} {} {} {} {} "{kind}"'),
    "underscores": "temp_1,temp_2,rh_1,rh_2,wind_1,wind_2,class\n"
    + rows_of(BOUNDS, "{},{},{},{},{},{},{kind}"),
}


def read(project, content, *flags):
    """Each variable's intervals in order, by way of the config that `init` writes."""
    done = project.write(content, "export").cli("init", "export", "--force", *flags)
    assert done.status == 0, done.err
    found = parsed(project).sort(pl.col("unit").str.len_chars(), "unit")
    return {name: rows.select("lower", "upper").rows() for (name,), rows in found.group_by("variable")}


EXPECTED = {name: list(map(tuple, DAILY[name].to_numpy().tolist())) for name in NAMES}


@pytest.mark.parametrize("tool", [*RECORDS, *INTERVALS])
@pytest.mark.sampled(7)
def test_an_export_gives_the_clean_intervals(empty, tool):
    assert read(empty, (RECORDS | INTERVALS)[tool]) == EXPECTED


@pytest.mark.parametrize("codes", [("-200", "-200"), ("999.9", "-9999.0"), ("9.96921e36", "MM")])
@pytest.mark.sampled(1)
def test_stand_ins_for_missing(empty, codes):
    gaps = "".join(f"2024-02-2{day} 01:00:00,{codes[0]},{codes[1]},\n" for day in range(4))
    found = read(empty, CLEAN + gaps)
    assert {name: found[name] for name in NAMES} == EXPECTED


def test_a_code_in_one_column_may_be_real_in_another(empty):
    extra = "".join(f"2024-02-2{day} 01:00:00,,99,99.0\n" for day in range(3))
    found = read(empty, CLEAN + extra)
    assert found["wind"] == EXPECTED["wind"]
    assert found["rh"][0][1] == 99


def test_a_single_far_value_is_left_for_the_model(empty):
    assert read(empty, CLEAN + "2024-02-20 01:00:00,-200,999,\n")["temp"][0][0] == -200


def test_mixed_units_are_converted_or_refused(empty):
    content = lines("time,temp,rh,wind", "{t},{a},{b},{c} ms")
    assert read(empty, content + "2024-02-20 01:00:00,,,1.5 s\n")["wind"][0][1] == 1500
    done = empty.write(content + "2024-02-20 01:00:00,,,3 kg\n" * 2, "export").cli("run", "--direct")
    assert done.status == 2
    assert 'line 130: "3 kg" in column "wind" is not a number' in done.err


def test_a_shop_that_is_called_total_stays(empty):
    rng, rows = np.random.default_rng(1), []
    for shop in ["Acme", "Total", "Max Mart", "Bolt", "Mini", "Cora", "Dia"]:
        sales = rng.uniform(100, 200, 6).round(2)
        rows += [
            *(f"{shop},d{day},{each}" for day, each in enumerate(sales)),
            f"{shop},Sum,{sales.sum():.2f}",
        ]
    read(empty, "\n".join(["shop,day,sales", *rows]), "--unit", "shop")
    assert parsed(empty)["n_records"].to_list() == [6] * 7


def test_numbered_columns_that_cross_are_no_bounds(empty):
    crossed = [[*each[:4], each[5], each[4]] if n == 3 else each for n, each in enumerate(BOUNDS)]
    content = "temp.1,temp.2,rh.1,rh.2,wind.1,wind.2\n" + rows_of(crossed, "{},{},{},{},{},{}")
    assert sorted(read(empty, content)) == ["rh", "temp"]


@pytest.mark.slow
def test_folders_hold_parts_of_the_time_and_escaped_labels(empty):
    for site in ("a%2Fb", "c"):
        for month, rows in FRAME.groupby(FRAME.index.month):
            table = rows.assign(day=rows.index.day).to_csv(index=False)
            empty.write(table, f"lake/site={site}/year=2024/month={month}/part-0.csv")
    empty.write("", "lake/_SUCCESS")
    assert empty.cli("init", "lake").status == 0
    empty.run()
    first = empty.rows("SELECT unit, lower, upper FROM intervals WHERE variable = 'temp' ORDER BY unit")[0]
    assert first == ("a/b / 2024-02-20", *EXPECTED["temp"][0])


def test_daily_values_get_a_wider_bucket_suggested(empty):
    days = pl.date_range(datetime(2024, 1, 1), datetime(2024, 4, 30), eager=True)
    empty.write(pl.DataFrame({"day": days, "x": np.random.default_rng(0).normal(size=len(days))}))
    assert "--every 1w" in empty.cli("init", "data.csv", "--time", "day").err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped(**{"a.csv": CLEAN, "sites.csv": "id,name\n1,x\n"}), "source.member"),
        (zipped(**{"README.md": "x"}), "no table"),
        (bz2.compress(CLEAN.encode())[:-30], "bzip2 data are damaged"),
        (zstd.compress(CLEAN.encode())[:-30], "zstd data are damaged"),
        (lzma.compress(CLEAN.encode())[:-30], "xz data are damaged"),
        (zstd.compress(b"1,2\n" * 20_000_000), "limit of 500 times"),
        (zipped(**{"a.csv": b"1,2\n" * 20_000_000}), "limit of 500 times"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged, cut short or protected"),
        (xlsb(SHEET | {1_000_000: {16_000: 1.0}}), "reaches too far"),
        ("time,temp\n", "no records"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(empty, content, cause):
    done = empty.write(content, "export").cli("init", "export")
    assert done.status == 2
    assert cause in done.err


NARROW_METADATA = "lat,lon,height,offset\n1.5,2.5,3,0\n\n"
CHOICES = {
    "delimiter": [*",;\t|"],
    "above": [
        "",
        "# exported today\n# by a logger, v2\n",
        "Station report\n\n",
        "lat,lon,height,a,b,c,d,e,f,g\n1.5,2.5,3,4,5,6,7,8,9,0\n\n",
        NARROW_METADATA,
    ],
    "time": [
        ("time", "{t}"),
        ("Date,Time", "{t:%d/%m/%Y,%H:%M}"),
        ("yr,mo,dy,hr", "{t:%Y,%m,%d,%H}"),
        ("year,doy,hhmm", "{t:%Y,%j,%H%M}"),
    ],
    "hashed": [False, True],
    "units": ["", "row", "cells"],
    "counter": [True, False],
    "code": ["-9999", "-999.9", ""],
    "footer": [True, True, False],
    "pack": [bytes, gzip.compress, bz2.compress, zstd.compress, lambda data: zipped(a=data)],
}


def check_mix(project, delimiter, above, time, hashed, units, counter, code, footer, pack):
    blanks = "," * time[0].count(",")
    header = "# " * hashed + f"{time[0]},temp,rh,wind" + ",seq" * counter
    header += (f"\n{blanks},degC,%,m/s" + "," * counter) * (units == "row")
    row = time[1] + (",{a} °C,{b},{c}" if units == "cells" else ",{a},{b},{c}") + ",{n}" * counter
    below = (f"{time[1].format(t=TIMES[-1])},,{code},{code}" + "," * counter + "\n") * bool(code)
    below += (f"Max{blanks},,{FRAME.rh.max()},{FRAME.wind.max()}" + "," * counter + "\n") * footer
    content = pack(lines(header, row, above, below).replace(",", delimiter).encode())
    found = read(project, content)
    assert {name: found.pop(name) for name in NAMES} == EXPECTED
    assert set(found) <= {"records"}


@pytest.mark.parametrize("turn", range(max(map(len, CHOICES.values()))))
@pytest.mark.sampled(1)
def test_each_choice_of_layout_gives_the_clean_result_among_others(empty, turn):
    check_mix(empty, **{name: choices[turn % len(choices)] for name, choices in CHOICES.items()})


def test_a_commented_header_with_the_time_in_parts_is_found_under_a_narrow_table_of_metadata(empty):
    content = lines("# yr,mo,dy,hr,temp,rh,wind", "{t:%Y,%m,%d,%H},{a},{b},{c}", NARROW_METADATA)
    assert read(empty, content) == EXPECTED


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])  # shrinking would take many minutes
@given(st.fixed_dictionaries({name: st.sampled_from(choices) for name, choices in CHOICES.items()}))
def test_any_mix_of_layouts_gives_the_clean_result(tmp_path_factory, mix):
    check_mix(Project(tmp_path_factory.mktemp("mix")), **mix)
