"""Batches that aiokafka's own builder made, through the fast parser and the slow one."""

import random
from zlib import crc32

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from processor.cluster.large_values import checksum_of, whole
from processor.cluster.patches.record_batches import MOST_BYTES, batches_in, header_of, records_in

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}


def batch_of(records, codec):
    builder = DefaultRecordBatchBuilder(2, CODECS[codec], 0, -1, -1, 0, 2**30)
    for offset, (key, value, headers) in enumerate(records):
        assert builder.append(offset, timestamp=1, key=key, value=value, headers=headers)
    return bytes(builder.build())


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("largest", [200, MOST_BYTES // 2, 3 * MOST_BYTES])
def test_every_record_comes_back_as_it_was(codec, largest):
    chance = random.Random(largest)
    records = [
        (
            chance.choice((None, b"", b"key")),
            chance.randbytes(50) * (size // 50),
            [("é", b"v"), ("none", None)][:headers],
        )
        for size, headers in ((0, 2), (largest, 1), (100, 0), (largest, 2), (largest, 0))
    ] + [(b"tombstone", None, [])]
    batch = batch_of(records, codec)
    parts = list(records_in(batch, header_of(batch)))
    found = [record for part, _ in parts for record in part]
    assert [(each.key, whole(each.value), list(each.headers)) for each in found] == records
    for offset, (record, (_, value, _)) in enumerate(zip(found, records, strict=True)):
        assert (record.offset, len(record.value or b"")) == (offset, len(value or b""))
        assert checksum_of(record.value) == crc32(value or b"")
    if codec not in ("none", "snappy"):  # Those cannot be much larger than the broker's limit.
        assert max(sum(memoryview(each.value or b"").nbytes for each in part) for part, _ in parts) <= MOST_BYTES


def test_a_batch_that_a_fetch_cut_short_is_left_for_the_next():
    batch = batch_of([(None, b"value", [])], "none")
    assert [len(list(batches_in((batch * 2)[:-cut]))) for cut in (1, len(batch) - 3, len(batch) + 1)] == [1, 1, 0]
