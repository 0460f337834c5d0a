"""The read model, beside plain lists of the same records."""

import random
import sqlite3
import tempfile
import tracemalloc
from contextlib import closing

import pytest
from msgspec import structs

from processor.common.errors import FdrstreamError
from processor.common.times import HOUR
from processor.engine.records import Decision
from processor.gateway.model import experiment_queries, search
from processor.gateway.model.database import FILE_NAME
from processor.gateway.model.experiment_counts import counts_by_stream
from processor.gateway.model.experiment_queries import Selection, newest
from processor.gateway.model.feed_queries import DECISIONS, records_after
from processor.gateway.model.impact_queries import wins_in
from processor.gateway.model.notice_queries import NOTICES_KEPT, latest_notices
from processor.gateway.model.packing import Entry, pack
from processor.gateway.model.read_model import ModelProgress, ReadModel
from processor.gateway.model.states import find
from processor.gateway.stream_patterns import EVERYTHING
from processor.gateway.v1.experiment_view import describe
from tests.support.engine import abandon, configure, decisions, finish, levels, play, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment
from tests.support.releases import Recording

STREAMS = ("web", "app", "mail", "web\0app")
WORDS = ("Größe", "cart", "menu", 'a"b', "50%", "x\0y")


def busy_records(seed=1):
    drawn = random.Random(seed)
    script = []
    for number in range(300):
        stream, name = drawn.choice(STREAMS), f"{drawn.choice(WORDS)}-{number}"
        labels = {key: drawn.choice(WORDS) for key in ("team", "page") if drawn.random() < 0.7}
        script.append(start(name, stream, labels=labels, time=drawn.randrange(40) * HOUR // 3))
        ends = drawn.choice([[], [abandon(name, stream)], *([finish(name, p, stream)] for p in (0, 0.045, 0.9))])
        script += [each | {"time": number % 13 * HOUR} for each in ends]
    return play(script, partitions=2)


def entries_of(records):
    return [Entry(each, pack(each), each.partition, offset, 7) for offset, each in enumerate(records)]


def filled(records, folder=None):
    model = ReadModel(folder)
    model.add(entries_of(records), {}, ModelProgress(source="test"))
    return model


@pytest.mark.parametrize(("few", "has_search"), [(10_000, True), (20, True), (20, False)])
def test_each_index_gives_what_a_plain_filter_does(monkeypatch, few, has_search):
    for module in (experiment_queries, search):
        monkeypatch.setattr(module, "FEW", few)
    records = busy_records()
    model = filled(records)
    model.database.has_search &= has_search
    outcomes = {(each.stream, each.experiment_id): each.outcome for each in decisions(records)}
    ends = {(each.stream, each.index): each.time for each in decisions(records)}
    failed = [each for each in decisions(records) if each.outcome == "no-discovery"]
    near_misses = {(each.stream, each.experiment_id) for each in failed if each.p_value < 0.05}
    drawn = random.Random(2)
    found_some = 0
    for _ in range(300):
        names = drawn.choice([None, None, drawn.sample(STREAMS, 1), drawn.sample(STREAMS, 2)])
        chosen = Selection(
            streams=names and [model.streams[name] for name in names],
            outcome=drawn.choice([None, None, "pending", "discovery", "abstained"]),
            near_miss=drawn.random() < 0.1,
            text=drawn.choice(["", "", "", "GRÖSSE", "t-1", "-7", '"b', "50%", "_", "x\0y", "nowhere", "9", "u"]),
            labels={key: drawn.choice(WORDS) for key in ("team", "page") if drawn.random() < 0.25},
            **drawn.choice([{}, {}, {"decided_since": 4 * HOUR, "decided_until": 9 * HOUR}]),
            **drawn.choice([{}, {"since": 3 * HOUR}, {"since": HOUR, "until": 10 * HOUR}]),
        )
        due = [
            each
            for each in sorted(levels(records), key=lambda each: (each.time, each.stream, each.index), reverse=True)
            if (names is None or each.stream in names)
            and chosen.outcome in (None, outcomes.get((each.stream, each.experiment_id), "pending"))
            and any(chosen.text.casefold() in text.casefold() for text in (each.experiment_id, *each.labels.values()))
            and (not chosen.near_miss or (each.stream, each.experiment_id) in near_misses)
            and chosen.labels.items() <= each.labels.items()
            and (not chosen.has_decision_dates or 4 * HOUR <= ends.get((each.stream, each.index), 0) < 9 * HOUR)
            and chosen.since <= each.time < chosen.until
        ]
        found, after = newest(model, chosen, after=None, limit=17)
        while after:
            page, after = newest(model, chosen, after=after, limit=17)
            found += page
        assert [(each.stream, each.experiment_id) for each in found] == [(e.stream, e.experiment_id) for e in due]
        found_some += bool(due)
    assert found_some > 80


def test_a_word_that_is_common_only_long_ago_is_still_found(monkeypatch):
    monkeypatch.setattr(search, "FEW", 3)
    times = [-HOUR, 0, HOUR - 1, HOUR, 2 * HOUR - 1]
    model = filled(play([*(start(f"old-{n}", time=time) for n, time in enumerate(times)), start("new", time=9 * HOUR)]))
    assert [each.started_at for each in newest(model, Selection(text="old"), after=None, limit=9).states] == times[::-1]


def test_the_order_of_the_topics_does_not_matter():
    waiting = [configure("online-bh"), start("a"), finish("a", 0.5), finish("early", 0.5), finish("b", 0), start("b")]
    records = play([*waiting, start("c"), *experiment(GUARDED | {"backfill": True}, GREEN_HELD_BACK, "plan", "t")])
    views = []
    for order in (("LevelAssigned", "Notice", "Decision"), ("Decision", "Notice", "LevelAssigned")):
        model = filled(sorted(records, key=lambda record, order=order: order.index(type(record).__name__)))
        names = [("s", name) for name in ("a", "b", "c", "early")] + [("t", "plan")]
        views.append([describe(find(model.database.quick, *name), with_offsets=True) for name in names])
    assert views[0] == views[1]
    assert [each.status for each in views[0]] == ["waiting", "decided", "running", "held", "decided"]
    assert all(phrase in views[0][-1].explanation for phrase in ("blue won", "worse on refund", "do not act"))


def test_the_feed_passes_over_nothing_while_the_model_grows():
    records = busy_records()
    model, marks, found, drawn = ReadModel(), [], [], random.Random(3)
    entries = entries_of(records)
    while len(found) < len(decisions(records)):
        streams = list(model.streams.values())  # As a request sees them, just before the next commit.
        count = drawn.randrange(30)
        model.add(entries[:count], {}, ModelProgress())
        del entries[:count]
        more, marks = records_after(DECISIONS, model, streams, marks, limit=drawn.randrange(1, 9))
        found += [Decision(**structs.asdict(each)) for each in more]
    assert sorted(found, key=lambda each: each.stream) == sorted(decisions(records), key=lambda each: each.stream)


def test_one_streams_notices_do_not_push_out_anothers():
    model = filled(play([finish("a", 7, "quiet"), *[finish("a", 7, "loud")] * (NOTICES_KEPT + 5)]))
    assert len(latest_notices(model.database, EVERYTHING, "quiet", offset=0, limit=9)) == 1
    assert len(latest_notices(model.database, EVERYTHING, "loud", offset=990, limit=50)) == 10


def test_a_failed_commit_changes_nothing(tmp_path):
    entries = entries_of(busy_records())
    model = ReadModel(tmp_path)
    model.add(entries[:100], {}, ModelProgress(records=100))
    before = {name: totals.copy() for name, totals in model.streams.items()}
    with pytest.raises(sqlite3.IntegrityError):
        model.add(entries[50:], {}, ModelProgress(records=999))
    assert (model.streams, model.progress.records) == (before, 100)
    with pytest.raises(FdrstreamError, match="another gateway"):
        ReadModel(tmp_path)
    model.database.close()
    again = ReadModel(tmp_path)
    assert (again.streams, again.progress.records) == (before, 100)


@pytest.mark.parametrize("damage", ["junk", "another layout"])
def test_a_file_that_cannot_serve_is_made_again(tmp_path, damage):
    filled(busy_records(), tmp_path).database.close()
    if damage == "junk":
        (tmp_path / FILE_NAME).write_bytes(b"junk" * 999)
    else:
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as sql:
            sql.execute("PRAGMA user_version = 99")
    assert ReadModel(tmp_path).progress == ModelProgress()


def test_the_second_releases_file_is_brought_up_to_date_and_not_filled_again(tmp_path):
    recording = Recording.of("0.2")
    model = ReadModel(recording.unpack("gateway", tmp_path))
    decided = recording.read("gateway")["lists"]["/v1/decisions"]["items"]
    winners = {(each["stream"], each["experiment_id"]) for each in decided if each["winner"]}
    found = newest(model, Selection(has_winner=True), after=None, limit=999).states
    assert {(state.stream, state.experiment_id) for state in found} == winners and len(winners) > 5
    assert sum(each.wins for each in model.streams.values()) == len(winners)
    assert sum(each.decided for each in model.streams.values()) == len(decided) and model.progress.offsets
    assert len(newest(model, Selection(near_miss=True), after=None, limit=999).states) == sum(
        each.near_misses for each in model.streams.values()
    )
    whole, row_by_row = (counts_by_stream(model, each) for each in (Selection(), Selection(since=-(2**61))))
    assert all(
        structs.astuple(whole[name]) == pytest.approx(structs.astuple(each)) for name, each in row_by_row.items()
    )
    assert all(sum(getattr(each, name) for each in whole.values()) for name in ("waiting", "retests", "charges"))
    while not model.is_summarised.is_set():
        model.summarise()
    assert {(win.stream, win.experiment_id) for win in wins_in(model, Selection()) if win.lift} >= {("a gain", "a")}
    columns = "SELECT name, type FROM pragma_table_info('experiments')"
    assert model.database.quick.execute(columns).fetchall() == ReadModel().database.quick.execute(columns).fetchall()
    model.database.close()
    assert ReadModel(tmp_path).streams == model.streams


@pytest.mark.parametrize("folder", ["", "missing"])
def test_without_a_folder_it_leaves_no_file_and_needs_none(monkeypatch, tmp_path, folder):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / folder))
    model = filled(busy_records())
    assert len(newest(model, Selection(), after=None, limit=999).states) == 300 and not list(tmp_path.iterdir())


def test_long_labels_are_not_kept_in_memory():
    tracemalloc.start()
    digests = {search.label_digest("notes", f"{number:050000}") for number in range(200)}
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(digests) == 200
    assert kept < 1_000_000  # Of 10 MB.
