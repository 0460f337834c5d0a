"""Archives, Parquet, JSON and Markdown, and files of events."""

import gzip
import json
import lzma
import resource
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from processor.common.errors import FdrstreamError
from processor.history.read_options import ReadOptions
from processor.history.source import inputs_of, open_source
from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.engine import as_bytes, configure, finish, start
from tests.support.tables import SAVES, as_parquet, as_workbook, as_zip, rows_of

TABLE = "id,p\na,0.125\nb,0.5\n"
EVENTS = [start("a", "default"), finish("a", 0.125, "default"), start("b", "default"), finish("b", 0.5, "default")]
LINES = b"\n".join(map(as_bytes, EVENTS))
MEBIBYTE = b"0" * 2**20


@pytest.mark.parametrize(
    "content",
    [
        '{"id": {"0": "a", "1": "b"}, "p": {"0": 0.125, "1": 0.5}}',
        '{"columns": ["id", "p"], "index": [0, 1], "data": [["a", 0.125], ["b", 0.5]]}',
        '{"id": ["a", "b"], "p": [0.125, 0.5]}',
        '{"a": {"p": 0.125}, "b": {"p": 0.5}}',
        '[["id", "p"], ["a", "0.125"], ["b", "0.5"]]',
        "id | p\n---|---\n**a** | 0.125\n[b](page) | `0.5`\n",
        " id |   p   \n----+-------\n a  | 0.125\n b  |   0.5\n(2 rows)\n",
        "+----+-------+\n| id | p     |\n+----+-------+\n| a  | 0.125 |\n| b  | 0.5   |\n+----+-------+\n",
        json.dumps(EVENTS),
        json.dumps(EVENTS, indent=1),
        gzip.compress(LINES),
        as_zip({"tests.csv.gz": gzip.compress(TABLE.encode())}),
        as_zip({"book.xlsx": as_workbook(rows_of(TABLE))}),
    ],
    ids=range(13),
)
@pytest.mark.parametrize("name", ["export.csv", "export.jsonl"])
def test_content_tells_the_format(read, content, name):
    assert read(content, name=name) == EVENTS


def test_parquets_own_types(read):
    moment = datetime(2025, 3, 4, 10, tzinfo=UTC)
    table = pa.table(
        {
            "id": pa.array(["a"]).dictionary_encode(),
            "start": pa.array([moment], pa.timestamp("ns", tz="Asia/Tokyo")),
            "p": pa.array([0.1], pa.float32()),
            "effect": pa.array([Decimal("-1.50")]),
            "label": pa.array([{"team": "pay"}]),
        }
    )
    assert read(as_parquet(table, compression="zstd")) == [
        start("a", "default", time=1_741_082_400_000, labels={"team": "pay"}),
        finish("a", 0.1, "default", effect=-1.5),
    ]


def write_bomb(kind, path):
    if kind == "gzip":
        path.write_bytes(gzip.compress(MEBIBYTE) * 20_000)
    elif kind == "xz":
        path.write_bytes(lzma.compress(MEBIBYTE) * 20_000)
    elif kind == "zip in gzip":
        path.write_bytes(gzip.compress(as_zip({"a.csv.gz": gzip.compress(MEBIBYTE) * 300})))
    elif kind == "Parquet cells":
        path.write_bytes(as_parquet(pa.table({"p": pa.nulls(30_000_000, pa.int8())})))
    elif kind == "Parquet text":
        names = pa.DictionaryArray.from_arrays(pa.repeat(0, 100_000), pa.array([MEBIBYTE.decode()]))
        path.write_bytes(as_parquet(pa.table({"id": names, "p": pa.repeat(0.5, 100_000)}), compression="zstd"))
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            if kind == "workbook":
                archive.writestr("[Content_Types].xml", "")
            with archive.open("a.csv", "w") as member:
                for _ in range(1100 if kind == "workbook" else 300):
                    member.write(MEBIBYTE)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gzip", "xz", "zip", "zip in gzip", "workbook", "Parquet cells", "Parquet text"])
def test_what_unpacks_past_the_limit_is_refused_under_a_cap_on_memory(tmp_path, kind):
    write_bomb(kind, tmp_path / "bomb")
    result = fdrstream(
        "run", tmp_path / "bomb", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**29,) * 2)
    )
    assert_one_clear_line(result, "more than")


@given(st.sampled_from(sorted(SAVES)), st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=2)), max_size=3))
def test_a_damaged_file_gives_events_or_a_message(tmp_path_factory, save, damage):
    data = SAVES[save](rows_of("id,arm,users,conversions\na,control,100,10\na,b,100,30\n"))
    data = data.encode() if isinstance(data, str) else data
    for share, inserted in damage:
        at = int(share * len(data))
        data = data[:at] + inserted + data[at + 1 :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data)
    try:
        with open_source(str(path), ReadOptions()) as source:
            assert list(inputs_of(source, None))
    except FdrstreamError as error:
        assert len(str(error)) > 20


def test_slips_in_a_file_of_events_are_pointed_out(read):
    events = [configure(stream="Web "), start("a", "web", time=1_741_082_400), start("b", "web", time=1_741_082_401)]
    assert read(b"\n".join(map(as_bytes, events)))[1:] == events[1:]
    assert read.warned("line 2", "'Web ' and 'web'") and read.warned("line 2", "1970", "seconds")
    assert len(read.warnings) == 2


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "оплата картой"),
        ("cp1251", "Ёж Фыва"),
        ("cp1253", "νέο κουμπί"),
        ("cp1255", "משלוח חינם"),
        ("cp1250", "płatność kartą"),
        ("cp1254", "yeni düğme"),
        ("cp932", "新しいボタン"),
        ("cp949", "무료 배송"),
        ("cp1252", "größerer Knopf"),
    ],
)
def test_a_code_page_is_read_rightly_or_asked_for(read, encoding, text):
    line = json.dumps(start(text), ensure_ascii=False)
    for content in (line.encode(encoding), f"id,p\n{text},0.5\n".encode(encoding)):
        try:
            assert read(content)[0]["experiment_id"] == text
            assert read.warned("--encoding")
        except FdrstreamError as error:
            assert f"--encoding {encoding}" in str(error)
        assert read(content, encoding=encoding)[0]["experiment_id"] == text
