"""A fetch's records, taken a batch at a time. aiokafka passes each record through three Python calls."""

from typing import Any, Final

from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException

from processor.worker.patches.invalid_headers import KeptBatches, lenient_batches

_ENOUGH_RECORDS: Final = 50_000  # A compressed fetch can hold many times that.


def _is_committed_data(fetched: Any, batch: Any) -> bool:
    """Call it for every batch in turn, since it follows which producers are inside an aborted transaction."""
    if batch.producer_id is not None:
        fetched._consume_aborted_up_to(batch.base_offset)
        if batch.is_control_batch and fetched._contains_abort_marker(batch):
            fetched._aborted_producers.discard(batch.producer_id)
        if batch.is_transactional and batch.producer_id in fetched._aborted_producers:
            return False
    return not batch.is_control_batch


def _next_batch(fetched: Any) -> list[Any]:
    batch = fetched._records.next_batch()
    if fetched._check_crcs and not batch.validate_crc():
        raise CorruptRecordException(f"Invalid CRC - {fetched._tp}")
    wanted = fetched.next_fetch_offset
    try:
        records = list(batch) if _is_committed_data(fetched, batch) else []
    except UnicodeDecodeError:
        fetched._records = lenient_batches(fetched._records, offset=wanted)
        return []
    fetched.next_fetch_offset = max(wanted, batch.next_offset)
    if records and records[0].offset < wanted:  # The fetch began in the middle of this batch.
        return [record for record in records if record.offset >= wanted]
    return records


def _take_records(result: Any, max_records: None) -> list[Any]:
    if not result.check_assignment(result._topic_partition) or not result.has_more():
        return []
    fetched = result._partition_records
    records: list[Any] = []
    while fetched._records.has_next() and len(records) < _ENOUGH_RECORDS:
        records += _next_batch(fetched)
    result._update_position()
    if not fetched._records.has_next():
        result._partition_records = None
    return records


def unpack_by_the_batch() -> None:
    fetcher.MemoryRecords = KeptBatches
    fetcher.FetchResult.getall = _take_records
