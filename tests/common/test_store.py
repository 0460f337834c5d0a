"""The stored format."""

import pytest

from processor.common.store import FORMAT_VERSION, ROWS_PER_CHUNK, NewerState, StreamStore, pack, pack_as_newest, unpack


def test_a_value_is_its_version_and_message_pack():
    assert pack([1, "a"]) == b"\x02\x92\x01\xa1a"  # As the gateways of 0.2 read it.
    assert pack_as_newest([1, "a"]) == bytes([FORMAT_VERSION]) + b"\x92\x01\xa1a"
    assert unpack(b"\x01\x92\x01\xa1a", list) == [1, "a"]
    with pytest.raises(NewerState):
        unpack(bytes([FORMAT_VERSION + 1]) + b"\x01", int)


def test_only_what_changed_is_written():
    stored = {}
    first = StreamStore(stored.get, b"s/")
    array, names = first.stored_array("array", width=2), first.stored_map("map", str)
    for row in range(2 * ROWS_PER_CHUNK + 1):
        array.append(row, -row)
    names.put("old", "a")
    first.save(stored)
    assert stored.keys() == {b"s/array/0", b"s/array/1", b"s/array/2", b"s/map/old"}

    second, changes = StreamStore(stored.get, b"s/"), {}
    array, names = second.stored_array("array", width=2), second.stored_map("map", str)
    assert array.column(1).tolist() == [-row for row in range(2 * ROWS_PER_CHUNK + 1)]
    array.set(ROWS_PER_CHUNK, 0, 0.5)
    names.put("passing", "b")
    assert (names.pop("passing"), names.pop("old")) == ("b", "a")
    second.save(changes)
    assert changes.keys() == {b"s/array/1", b"s/map/old"} and changes[b"s/map/old"] is None
