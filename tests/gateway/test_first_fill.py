"""A first fill in bulk gives the model that following the topics gives, whatever interrupts it."""

import multiprocessing
from collections import Counter

import pytest
from msgspec import structs

from processor.gateway import follower as follower_module
from processor.gateway.follower import Follower
from processor.gateway.model import overview
from processor.gateway.model.read_model import ReadModel
from tests.support.corrections import WORKED_CORRECTIONS, contradicted_win
from tests.support.deployment import Deployment, eventually
from tests.support.engine import finish, start
from tests.support.http import gateway
from tests.support.plans import planned_script
from tests.support.scripts import awkward_events, weave
from tests.support.stopping import script_with_looks

pytestmark = pytest.mark.xdist_group("first-fill")

BULK = 8000  # Experiments, which take several batches on each partition.
_NAMED = "(SELECT stream || '/' || experiment_id FROM experiments e WHERE e.id = {})"
_CONTENTS = {
    "labels": f"SELECT label, started, stream, number, {_NAMED.format('labels.id')} FROM labels",
    "lifts": f"SELECT metric, z_step, error_step, stream, is_first, {_NAMED.format('lifts.id')} FROM lifts",
    "texts": f"SELECT term, doc >> 32, {_NAMED.format('doc % 4294967296')} FROM trigrams",
    "schema": "SELECT name, sql FROM sqlite_master",
    **{table: f"SELECT * FROM {table}" for table in ("plans", "decisions", "updates", "actors", "stalls")},
}


@pytest.fixture(scope="module")
def filled_topics(kafka, tmp_path_factory):
    bulk = [
        event
        for n in range(BULK)
        for event in (
            start(f"Größe-{n}", f"bulk-{n % 3}", labels={"team": f"team-{n % 7}"}, time=(n - 50) * 600_000),
            *([finish(f"Größe-{n - 900}", n % 97 / 97, f"bulk-{n % 3}")] if n >= 900 else []),
        )
    ]
    varied = [
        *map(awkward_events, ("retries", "contradictions", "results before starts", "batches", "retests")),
        planned_script("ledger", 1),
        script_with_looks(20),
        [*WORKED_CORRECTIONS, *contradicted_win(stream="reviewed")],
    ]
    with Deployment(kafka, tmp_path_factory.mktemp("first-fill"), partitions=2) as deployment:
        worker = deployment.worker()
        deployment.send([*weave(varied), *bulk])
        deployment.settle()
        deployment.write(deployment.topics.decisions, 0, b"a stray")
        deployment.send([finish(f"Größe-{n}", 0.5, f"bulk-{n % 3}") for n in range(BULK - 100, BULK)])
        deployment.settle()
        worker.interrupt()
        yield deployment


def follow_to_the_end(deployment, model, on_batch=lambda follower: None):
    follower = Follower(deployment.cluster, model, on_batch=lambda _: on_batch(follower))
    ends = deployment.cluster.ends(list(follower.next))
    follower.start()
    eventually(lambda: not follower.is_alive() or (follower.next == ends and model.is_summarised.is_set()))
    follower.stop()


def contents_of(model):
    with model.database.reading() as sql:
        contents = {name: Counter(sql.execute(query)) for name, query in _CONTENTS.items()}
        for table in ("experiments", "notices"):
            contents[table] = Counter(row[1:] for row in sql.execute(f"SELECT * FROM {table}"))
    totals = {
        (name, field): round(value, 9) if field == "charges" else value
        for name, each in model.streams.items()
        for field, value in structs.asdict(each).items()
        if field != "corrected_after"  # It only keeps an older wealth from replacing a newer one that came first.
    }
    progress = structs.replace(model.progress, offsets={})  # They may end before or after a transaction's marker.
    return contents | {"totals": totals, "progress": structs.asdict(progress)}


@pytest.fixture(scope="module")
def followed(filled_topics):
    model = ReadModel()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(follower_module, "FIRST_FILL_FROM", 10**9)
        follow_to_the_end(filled_topics, model)
    assert model.progress.unreadable == 1
    return contents_of(model)


@pytest.fixture
def in_bulk(monkeypatch):
    monkeypatch.setattr(follower_module, "FIRST_FILL_FROM", 1)


def assert_same(model, followed):
    for name, found in contents_of(model).items():
        due = followed[name]
        # Only what differs, or pytest would take minutes to show it.
        assert [
            (key, found.get(key), due.get(key)) for key in found.keys() | due.keys() if found.get(key) != due.get(key)
        ][:3] == []


def test_it_gives_the_same_model(filled_topics, followed, in_bulk):
    model = ReadModel()
    unindexed = []
    follow_to_the_end(filled_topics, model, lambda _: model.has_indexes or unindexed.append(model.progress.records))
    assert len(set(unindexed)) > 2
    assert unindexed[-1] > model.progress.records - 200  # All but what follows the stray.
    assert_same(model, followed)
    with model.database.reading() as sql:
        times = [time for (time,) in sql.execute("SELECT published_at FROM notices ORDER BY id")]
    assert times == sorted(times)


def test_one_that_was_stopped_goes_on(filled_topics, followed, in_bulk, tmp_path):
    model = ReadModel(tmp_path)
    follow_to_the_end(filled_topics, model, on_batch=lambda follower: follower._stopping.set())
    model.database.close()
    model = ReadModel(tmp_path)
    assert not model.has_indexes
    assert 0 < model.progress.records < followed["progress"]["records"]
    started = [each for each in model.streams.values() if each.tests]
    found, _ = overview.oldest(model, started, status="no-discovery", text="grösse-1", offset=0, limit=3)
    assert len(found) == 3  # The first release's routes answer meanwhile.
    follow_to_the_end(filled_topics, model)
    assert_same(model, followed)
    model.database.close()


def test_one_whose_second_process_is_killed_goes_on(filled_topics, followed, in_bulk):
    killed = []

    def kill_the_reader(_):
        for child in multiprocessing.active_children():
            child.kill()
            killed.append(child)

    model = ReadModel()
    follow_to_the_end(filled_topics, model, on_batch=kill_the_reader)
    assert killed
    assert_same(model, followed)


def test_the_gateway_answers_nothing_until_it_has_its_indexes(deployment):
    deployment.worker()
    events = (
        event
        for n in range(follower_module.FIRST_FILL_FROM // 2)
        for event in (start(f"e{n}", f"s{n % 5}", labels={"team": f"t{n % 5000}"}), finish(f"e{n}", 0.5, f"s{n % 5}"))
    )
    deployment.send(events)
    deployment.settle()
    api = gateway(deployment, wait=False)
    eventually(lambda: api.running.probe("/healthz")[0] == 200)
    while (reply := api.get("/v1/experiments", **{"label.team": "t7"})).status != 200:
        reply.assert_problem(503, "unavailable", "still reading")
    assert {each["experiment_id"] for each in reply.json["items"]} == {"e7", "e5007", "e10007"}
    assert [each["experiment_id"] for each in api.all_of("/v1/experiments", q="e14999")] == ["e14999"]
