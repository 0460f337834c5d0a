"""Apache Parquet."""

import io
from collections.abc import Iterator
from itertools import chain, islice, starmap
from typing import IO, Any, Final

from processor.common.errors import FdrstreamError
from processor.history.bytes.archives import MAX_UNPACKED_BYTES, seekable, too_large
from processor.history.columns.table import ROWS_BEFORE_STREAMING, Table, TableRow, named_columns
from processor.history.read_options import ReadOptions

PARQUET_MARK: Final = b"PAR1"
MAX_CELLS: Final = 20_000_000  # A few bytes can stand for any number of equal cells.
_ROWS_AT_ONCE: Final = 4096
_LONG_TEXT: Final = 1000


def _texts(column: Any) -> list[str]:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        words = _texts(column.dictionary)
        return ["" if place is None else words[place] for place in column.indices.to_pylist()]
    if pa.types.is_timestamp(kind):  # It holds UTC whatever its zone, so no database of zones is needed.
        zone = "Z" if kind.tz else ""
        naive = column.view(pa.int64()).view(pa.timestamp(kind.unit)).cast(pa.timestamp("ms"), safe=False)
        return [text and text + zone for text in _texts(naive.cast(pa.string()))]
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind) or pa.types.is_integer(kind):
        # The shortest digits of a 32-bit float are not those of its double.
        numbers: list[str] = column.cast(pa.string()).fill_null("").to_pylist()
        return numbers
    return list(map(_text, column.to_pylist()))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.hex() if len(value) == 16 and not value.isascii() else value.decode(errors="replace").strip()
    if isinstance(value, list):
        return " ".join(map(str, value))
    return "" if value is None else str(value).strip()


def _check_size(groups: list[Any], what: str) -> None:
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    if sum(chunk.num_values for chunk in chunks) > MAX_CELLS:
        raise FdrstreamError(f"{what} has more than {MAX_CELLS:,} cells; split it, or save fewer columns")
    if sum(chunk.total_uncompressed_size for chunk in chunks) > MAX_UNPACKED_BYTES:
        raise too_large(what)


def _batches(source: IO[bytes], metadata: Any, group: int) -> Any:
    """A long text that many rows share is held once. Other columns, such as users' ids, are far quicker without."""
    import pyarrow as pa
    from pyarrow import parquet

    def read(shared: list[str], rows: int, columns: list[str] | None = None) -> Any:
        file = parquet.ParquetFile(source, metadata=metadata, read_dictionary=shared, pre_buffer=False)
        return file.iter_batches(rows, row_groups=[group], columns=columns, use_threads=False)

    def has_short_texts(name: str) -> bool:
        columns: list[Any] = next((batch.columns for batch in read([name], rows=1, columns=[name])), [])
        is_text = len(columns) == 1 and pa.types.is_dictionary(columns[0].type)
        return is_text and all(len(each or "") < _LONG_TEXT for each in columns[0].dictionary.to_pylist())

    chunks = map(metadata.row_group(group).column, range(metadata.num_columns))
    texts = [each.path_in_schema for each in chunks if each.has_dictionary_page and each.physical_type == "BYTE_ARRAY"]
    return read([name for name in texts if not has_short_texts(name)], rows=_ROWS_AT_ONCE)


def _rows(source: IO[bytes], is_streamed: bool) -> Iterator[list[str]]:
    """The header, and then each row. Where it is streamed, the limits are for each part that is held at once."""
    import pyarrow as pa
    from pyarrow import parquet

    size = 0
    try:
        metadata = parquet.read_metadata(source)
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        for held in [[group] for group in groups] if is_streamed else [groups]:
            _check_size(held, what="a row group of the Parquet file" if is_streamed else "the Parquet file")
        yield pa.Table.from_batches([], parquet.read_schema(source)).flatten().column_names
        for batch in chain.from_iterable(_batches(source, metadata, number) for number in range(len(groups))):
            columns = [_texts(column.combine_chunks()) for column in pa.Table.from_batches([batch]).flatten().columns]
            size = (0 if is_streamed else size) + sum(sum(map(len, column)) for column in columns)
            if size > MAX_UNPACKED_BYTES:
                raise too_large("the Parquet file")
            yield from map(list, zip(*columns, strict=True))
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise FdrstreamError(f"the Parquet file cannot be read ({str(error)[:200]}); export it again") from None


def read_parquet(source: IO[bytes], options: ReadOptions) -> Table:
    is_streamed = options.rows == "per-user"
    cells = _rows(seekable(source) if is_streamed else io.BytesIO(source.read()), is_streamed=is_streamed)
    header = next(cells)
    rows = enumerate(cells, 1)
    first = list(starmap(TableRow, islice(rows, ROWS_BEFORE_STREAMING if is_streamed else None)))
    options.note("It is a Parquet file.")
    return named_columns(header, first, options)._replace(more=(row for row in rows if any(row[1])))
