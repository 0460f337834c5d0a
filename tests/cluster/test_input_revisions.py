"""An input that left no record is read by the revision that the changelog names for its offset."""

from types import SimpleNamespace

import pytest
from msgspec import msgpack

from processor.cluster.input_revisions import AsAnswered
from processor.cluster.position import Position, parse_position
from tests.support.engine import as_bytes, configure
from tests.support.plans import rate_look

# Revision 1 ignored these results, which revision 2 refuses. Only revision 2 reads a number as text.
ODD_LOOK = rate_look("a", (2, 200), (2, 200), results="in the attachment")
PLAIN_LOOK = rate_look("a", (2, 200), (2, 200))
ODD_CONFIGURATION = configure(alpha="0.1")


def revision_of(event, offset, starts):
    message = SimpleNamespace(value=lambda: as_bytes(event), headers=list, offset=lambda: offset)
    return AsAnswered(None, starts).read(message, published=None).revision


@pytest.mark.parametrize("event", [ODD_LOOK, PLAIN_LOOK, ODD_CONFIGURATION])
def test_where_the_start_of_a_revision_is_recorded_nothing_is_guessed(event):
    assert [revision_of(event, offset, starts=((2, 7),)) for offset in (6, 7)] == [1, 2]


def test_where_it_is_not_the_revision_that_could_have_taken_it_is():
    assert [revision_of(event, 7, starts=()) for event in (ODD_LOOK, PLAIN_LOOK, ODD_CONFIGURATION)] == [1, 3, 3]


def test_a_position_notes_where_its_revision_changed():
    position = Position(partitions=4, offset=7, keys=3, checksum=9)
    assert msgpack.decode(position.taken_over_from(3).packed()[1:]) == [4, 7, 3, 9, [], [], [], None]
    taken_over = position.taken_over_from(1).after(offset=20, value=b"", keys=3)
    assert parse_position(taken_over.packed(), "changelog").revision_starts == ((3, 7),)
