"""One table, saved in the many ways that people and programs save it."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import zipfile
from datetime import date
from math import erfc, log1p, sqrt

import openpyxl
import pyarrow as pa
from pyarrow import parquet


def tail(z):
    return erfc(z / sqrt(2)) / 2


def compared(difference, variances, users):
    """The formula of docs/theory.md, for two arms of one size."""
    pooled = ((users - 1) * sum(variances) + difference**2 * users / 2) / (2 * users - 1)
    variance = max(sum(variances) / users, pooled * 2 / users)
    gain = tail(sqrt((users - 1.5) * log1p(difference**2 / (variance * (users - 1)))))
    return gain if difference >= 0 else 1 - gain


def compared_rates(control, variant, users):
    variances = [count * (users - count) / (users * (users - 1)) for count in (control, variant)]
    return compared((variant - control) / users, variances, users=users)


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


def as_csv(rows, delimiter=",", **more):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **more).writerows(rows)
    return text.getvalue()


def _typed(cell):
    if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
        return date.fromisoformat(cell)
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell or None


def records_of(rows):
    return [dict(zip(rows[0], map(_typed, row), strict=True)) for row in rows[1:]]


def as_parquet(table, **more):
    parquet.write_table(table, file := io.BytesIO(), **more)
    return file.getvalue()


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(map(_typed, row)))
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_zip(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_markdown(rows):
    lines = ["| " + " | ".join(row) + " |" for row in (rows[0], [":--"] * len(rows[0]), *rows[1:])]
    return "# Results\n\nOf this year.\n\n" + "\n".join(lines) + "\n\nThat is all.\n"


def _each_cell(rows, pattern, change):
    return [[change(cell) if re.fullmatch(pattern, cell) else cell for cell in row] for row in rows]


def _with_dates(pattern):
    def respell(cell):
        return date.fromisoformat(cell).strftime(pattern)

    return lambda rows: as_csv(_each_cell(rows, r"\d{4}-\d\d-\d\d", respell))


def _with_header(change):
    return lambda rows: as_csv([list(map(change, rows[0])), *rows[1:]])


AS_TEXT = {
    "plain": as_csv,
    **{name: lambda rows, name=name: as_csv(rows).encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "tabs": lambda rows: as_csv(rows, "\t"),
    "bars": lambda rows: as_csv(rows, "|"),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "decimal commas": lambda rows: as_csv(_each_cell(rows, r"-?\d+\.\d+", lambda cell: cell.replace(".", ",")), ";"),
    "thousands": lambda rows: as_csv(_each_cell(rows, r"\d{4,6}", lambda cell: f"{int(cell):,}")),
    "capitals": _with_header(str.upper),
    "words": _with_header(lambda cell: cell.replace("_", " ").title()),
    "camel case": _with_header(lambda cell: re.sub("_(.)", lambda found: found[1].upper(), cell)),
    "columns reversed": lambda rows: as_csv(row[::-1] for row in rows),
    "empty rows": lambda rows: as_csv(each for row in rows for each in (row, [], [""] * len(row))),
    "title": lambda rows: as_csv([["Users and conversions, by variant"], ["Exported", "2025-06-01"], [], *rows]),
    **{pattern: _with_dates(pattern) for pattern in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d")},
    "gzip": lambda rows: gzip.compress(as_csv(rows).encode()),
    "bzip2": lambda rows: bz2.compress(as_csv(rows).encode("utf-16")),
    "xz": lambda rows: lzma.compress(as_csv(rows, "\t").encode()),
    "zip": lambda rows: as_zip({"out/tests.csv": as_csv(rows), "__MACOSX/._tests.csv": "x", "README.txt": "Hello"}),
    "Markdown": as_markdown,
    "in a code fence": lambda rows: f"```csv\n{as_csv(rows)}```\n",
}
# These keep numbers as numbers, so they lose trailing zeros and cannot mix them with text.
AS_VALUES = {
    "Parquet": lambda rows: as_parquet(pa.Table.from_pylist(records_of(rows))),
    "workbook": lambda rows: as_workbook([["Results"], [], *rows]),
    "JSON array": lambda rows: json.dumps(records_of(rows), default=str, indent=2).encode("utf-16"),
    "JSON under a key": lambda rows: json.dumps({"count": 2, "data": records_of(rows)}, default=str),
    "JSON in a code fence": lambda rows: f"```json\n{json.dumps(records_of(rows), default=str)}\n```\n",
    "JSON rows": lambda rows: "".join(json.dumps(each, default=str) + "\r\n\r\n" for each in records_of(rows)),
    "JSON rows in gzip": lambda rows: gzip.compress(AS_VALUES["JSON rows"](rows).encode()),
}
SAVES = AS_TEXT | AS_VALUES
