"""Histories as they are really saved give the same events as the clean file, or a message that says what to change."""

from datetime import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from processor.common.errors import FdrstreamError
from processor.history.read_options import ReadOptions
from processor.history.source import inputs_of, open_source
from tests.support.engine import abandon, as_bytes, finish, start

CLEAN = """experiment_id,started_at,finished_at,p_value
café,2025-03-04T10:00:00Z,2025-03-20T10:00:00Z,0.0004
b,2025-03-05T10:00:00Z,2025-03-06T10:00:00Z,0.25
c,2025-03-06T10:00:00Z,2025-03-07T10:00:00Z,
"""
DAY = 86_400_000
MARCH_4 = 1_741_082_400_000
EXPECTED = [
    start("café", "default", time=MARCH_4),
    start("b", "default", time=MARCH_4 + DAY),
    start("c", "default", time=MARCH_4 + 2 * DAY),
    finish("b", 0.25, "default", time=MARCH_4 + 2 * DAY),
    abandon("c", "default", reason="no result in the history", time=MARCH_4 + 3 * DAY),
    finish("café", 0.0004, "default", time=MARCH_4 + 16 * DAY),
]
HEADER, *ROWS = CLEAN.splitlines()


def with_dates(pattern, hours=0):
    days = (4, 20, 5, 6, 6, 7)
    cells = [f'"{datetime(2025, 3, day, 10 + hours).strftime(pattern)}"' for day in days]
    return "id,start,end,p\ncafé,{},{},0.0004\nb,{},{},0.25\nc,{},{},NA\n".format(*cells)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("0.", "0,"),
    "quoted decimal commas": CLEAN.replace("0.25", '"0,25"').replace("0.0004", '"4,0E-04"'),
    "percentages": CLEAN.replace("0.25", "25%").replace("0.0004", "0.04 %"),
    "spaces": CLEAN.replace(",", " , "),
    "headers": CLEAN.replace(HEADER, "Experiment ID,STARTED-AT, Finished.At ,P-Value"),
    "title and empty rows": "sep=,\nP values, by experiment\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "R write.csv": "\n".join(['"",' + HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))]) + "NA\n",
    "R write.table": "\n".join([HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))]).replace(",", " ") + "NA\n",
    "trailing commas": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "rows out of order": "\n".join([HEADER, *reversed(ROWS)]),
    **{
        pattern: with_dates(pattern, hours)
        for pattern, hours in {
            "%d/%m/%Y %H:%M": 0, "%m/%d/%y %I:%M %p": 0, "%d.%m.%Y %H:%M:%S": 0, "%Y/%m/%d %H:%M": 0,
            "%b %d, %Y %H:%M": 0,
            "%d-%b-%Y %H:%M": 0, "%Y-%m-%d %H:%M:%S UTC": 0, "%a, %d %b %Y %H:%M:%S +0200": 2, "%Y-%m-%d %H:%M EST": -5,
            "%Y-%m-%d %H:%M GMT+2": 2, "%Y-%m-%d %H:%M Europe/Berlin": 1, "%Y%m%d%H%M%S": 0,
        }.items()
    },
}  # fmt: skip


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving(read, name):
    assert read(SAVED[name]) == EXPECTED
    assert any("row" in warning and "abandoned" in warning for warning in read.warnings)


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Q1")
    for row in (["Results"], [], ["ID", "Start", "End", "p"]):
        sheet.append(row)
    for name, first, last, p in (("café", 4, 20, 0.0004), ("b", 5, 6, 0.25), ("c", 6, 7, None)):
        sheet.append([name, datetime(2025, 3, first, 10), datetime(2025, 3, last, 10), p])
    book.save(tmp_path / "book.xlsx")
    assert read(None, "book.xlsx") == EXPECTED
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(FdrstreamError, match="--sheet"):
        read(None, "book.xlsx")
    assert read(None, "book.xlsx", sheet="Q1") == EXPECTED


@pytest.mark.parametrize(
    ("content", "phrases"),
    [
        ("date,p\n03/04/2025,0.1\n", ("row 2", "'date'", "--date-format day-first")),
        ("date,p\n13/04/2025,0.1\n04/13/2025,0.1\n", ("row 3", "another order")),
        ("date,p\nMarch 2025,0.1\n", ("row 2", "lacks a day")),
        ("date,p\n2025-01-01 10:00 IST,0.1\n", ("row 2", "IST", "offset")),
        ("date,p\n2025-01-01T10:00Z,0.1\n2025-01-01 11:00,0.1\n", ("row 3", "--timezone")),
        ("date,p\n7,0.1\n", ("row 2", "epoch-s")),
        ("Title\n\nid,P value,effect\na,0.1,<1\n", ("row 4", "'effect'", "exact value")),
        ("id,p\na,1.5\n", ("row 2", "'p'", "<= 1")),
        ("id,p\na,tiny\n", ("row 2", "not a number")),
        ("id,p\na,0,05\nb,0.1\n", ("row 2", "quotes")),
        ('id,p\n"a,0.1\nb,0.2\n', ("row 2", "quotes")),
        ("id,date,p\na,2025-01-01,0.1\na,2025-02-01,0.2\n", ("row 3", "'id'", "row 2", "--column experiment_id=")),
        ("id,p\n,0.1\n", ("row 2", "empty")),
        ("start,end,p\n2025-02-01,2025-01-01,0.1\n", ("row 2", "'end'", "before the start")),
        ("start,end,p,status\n2025-02-01,,0.1,stopped\n", ("row 2", "'end'", "missing")),
        ("p,decision.times\n0.1,1\n0.1,1\n", ("row 3", "at least 2")),
        ("p,lags\n0.1,0\n0.1,2\n", ("row 3", "'lags'", "at most 1")),
        ("p;effect\n1;1,234\n", ("row 2", "--decimal")),
        ("p,P\n0.1,0.2\n", ("columns 1 and 2",)),
        ("id,sig\na,0.1\n", ("--column p_value=",)),
        ("", ("no p-value column",)),
        ("p\n", ("no rows",)),
        pytest.param("p,label.x\n0.1," + "y" * 70_000, ("row 2", "65,536 bytes"), id="large"),
        ("id,p\nZoë,0.1\n".encode() + b"a\xff,0.2\n", ("line 3", "--encoding")),
        (b"PK\x03\x04broken", ("workbook",)),
        ('[\n {"id": "a", "p": 0.1},\n {"id": }\n]', ("line 3", "JSON")),
        ("[]", ("no experiment",)),
        ('{"colour": "blue"}\n{"colour": "red"}\n', ("'colour'", "--column")),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, phrases):
    with pytest.raises(FdrstreamError) as error:
        read(content)
    assert all(phrase in str(error.value) for phrase in phrases), error.value


def test_look_alike_streams_and_total_rows_are_pointed_out(read):
    assert len(read("id,stream,p\na,checkout,０．１\nb,Checkout.,0.2\nTotal,checkout,0.3\n")) == 4
    assert "row 4" in read.warnings[0] and "'checkout' and 'Checkout.'" in read.warnings[1]


def test_flags_settle_it(read):
    def time_of(cell, **options):
        return read(f"date,p\n{cell},0.1\n", **options)[0]["time"]

    midnight = MARCH_4 - 10 * 3_600_000
    assert (
        time_of("04/03/2025", date_format="day-first") == time_of("03/04/2025", date_format="month-first") == midnight
    )
    assert time_of("2025|04|03", date_format="%Y|%d|%m") == time_of("45720") == time_of(midnight // 1000) == midnight
    assert time_of("2025-03-04 11:00", timezone="Europe/Berlin") == MARCH_4
    assert read("name,sig\na,0.1\n", columns={"id": "Name", "p_value": "sig"})[1] == finish("a", 0.1, "default")
    assert [read("p;effect\n1;1,234\n", decimal=mark)[1]["effect"] for mark in ",."] == [1.234, 1234]
    assert read("id,p\nкнопка,0.1\n".encode("cp1251"), encoding="cp1251")[0]["experiment_id"] == "кнопка"


def test_onlinefdr_tables_set_the_order(read):
    def order(content, **more):
        return " ".join(
            event["experiment_id"][-1] + "-+"[event["type"].endswith("started")]
            for event in read(content, **more)
            if "experiment_id" in event
        )

    assert order("pval\n0.1\n0,2\n") == "1+ 1- 2+ 2-"
    assert order("pval,decision.times\n0.1,2\n0.1,9\n0.1,3\n") == "1+ 2+ 1- 3+ 2- 3-"
    assert order("pval,batch\n0.1,x\n0.1,x\n0.1,y\n") == "1+ 2+ 1- 2- 3+ 3-"
    assert order("pval,date\n0.1,2020-01-02\n0.1,2020-01-01\n0.1,2020-01-01\n") == "2+ 2- 3+ 3- 1+ 1-"
    assert read("pval,batch\n0.1,x\n0.1,x\n", procedure="batch-bh")[1] == start(
        "tests-1", "default", batch="x", batch_size=2
    )


def test_extension_columns_are_used_or_dropped_with_a_warning(read):
    content = "id,p,E value,prior weight,label.team,support\na,0.5,30,2,pay,0.1 0.5 1\n"
    assert read(content, procedure="e-lond")[1:] == [
        start("a", "default", labels={"team": "pay"}),
        {"type": "experiment-finished", "stream": "default", "experiment_id": "a", "e_value": 30},
    ]
    assert [warning.split("'")[1] for warning in read.warnings] == ["prior weight", "p", "support"]
    assert read(content, procedure="weighted-lord")[1]["prior_weight"] == 2
    assert read(content, procedure="rewarded-lord")[2]["support"] == [0.1, 0.5, 1]
    with pytest.raises(FdrstreamError, match="needs columns for z or local_fdr"):
        read(content, procedure="sast")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_json_lines(read, encoding, line_end):
    lines = [as_bytes(event).decode().replace("\\u00e9", "é") for event in EXPECTED]
    assert read(line_end.join([*lines, " ", "oops", ""]).encode(encoding), "events.txt") == [*EXPECTED, "malformed"]


def test_flags_configure_only_streams_that_the_file_does_not(read):
    lines = [
        {"type": "stream-configured", "stream": "own", "procedure": "lond"},
        start("a", "own"),
        start("a"),
        start("b"),
    ]
    events = read(b"\n".join(map(as_bytes, lines)), "e.jsonl", procedure="addis")
    assert events == [*lines[:2], {"type": "stream-configured", "stream": "s", "procedure": "addis"}, *lines[2:]]


@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)), st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"9999", b"+99:"])
        ),
        max_size=4,
    )
)
def test_a_damaged_history_gives_events_or_a_message(tmp_path_factory, damage):
    data, path = CLEAN.encode(), tmp_path_factory.getbasetemp() / "damaged.csv"
    for at, inserted in damage:
        data = data[:at] + inserted + data[at + 1 :]
    path.write_bytes(data)
    try:
        with open_source(str(path), ReadOptions()) as source:
            assert list(inputs_of(source, None))
    except FdrstreamError as error:
        assert len(str(error)) > 20
