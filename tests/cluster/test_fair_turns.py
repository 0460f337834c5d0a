from contextlib import closing
from types import SimpleNamespace

from processor.cluster.fair_turns import TURN_BYTES, WaitingMessages, follow_in_turns


def test_a_flood_comes_whole_and_no_offset_passes_what_still_waits(deployment):
    topic = deployment.topics.updates
    flood = [b"%05d" % number * 200 for number in range(20 * TURN_BYTES // 1000)]
    deployment.restore(topic, [(0, None, value) for value in flood])
    given = {0: [], 1: []}
    with closing(follow_in_turns(deployment.connection, {(topic, 0): 0, (topic, 1): 0}, lambda: True)) as turns:
        for turn in turns:
            assert sum(len(message.value()) for message in turn.messages) <= TURN_BYTES + 2000
            if turn.messages and not given[0]:
                deployment.write(topic, 1, b"lone")
            for message in turn.messages:
                given[message.partition()].append(message.value())
            assert turn.next_offsets == {(topic, number): len(values) for number, values in given.items()}
            if given[1] and len(given[0]) == len(flood):
                break
    assert given == {0: flood, 1: [b"lone"]}


def test_a_lone_message_is_in_the_next_turn():
    def message(partition, offset):
        return SimpleNamespace(
            topic=lambda: "t", partition=lambda: partition, offset=lambda: offset, value=lambda: b"x" * 1000
        )

    waiting = WaitingMessages()
    waiting.add([*(message(0, offset) for offset in range(10_000)), lone := message(1, 0)])
    turn = waiting.take_turn()
    assert lone in turn
    assert waiting.first_offsets == {("t", 0): len(turn) - 1}
    assert len(turn) < 200
