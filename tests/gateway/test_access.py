"""A token does what its lines allow, and learns nothing of the other streams."""

import re
from itertools import chain, zip_longest
from types import SimpleNamespace

import pytest

from processor.gateway.backend import GatewayOptions
from processor.gateway.server import build_app
from tests.support.corrections import correct
from tests.support.deployment import Deployment, assert_one_clear_line, fdrstream
from tests.support.engine import configure, finish, serial, start
from tests.support.http import gateway, path_of
from tests.support.plans import ONE_GOAL, experiment, two_arms
from tests.support.stopping import watched

TEAM, READER, ADMIN = (name.ljust(20, "7") for name in ("team", "reader", "admin"))
TOKENS = f"# Who may do what\n{TEAM} write team *\n{TEAM}  READ  open\r\n\n{READER} read team *\n{ADMIN} write *\n"


def activity(stream, tests):
    script = [configure("lond", stream=stream), *serial([1e-9, 0.5] * tests, stream), finish(1, 0.9, stream)]
    script += [correct(2, stream, actor="ann")]
    script += [start("running", stream, labels={"team": "pay"}), finish("held", 0.5, stream)]
    script += watched((3000, 300, 190), (3500, 350, 240), (4000, 400, 290), name="watched", stream=stream)
    for number in range(20 * tests):  # Enough for a prior, which the other streams' lifts would move.
        script += experiment(ONE_GOAL, two_arms(2000, 2000 + 150 * tests * (number % 4)), f"planned-{number}", stream)
    return [event | {"time": number} for number, event in enumerate(script)]


OURS = [*activity("team a", 2), *activity("team b", 1), *activity("open", 1)]
# On the same partitions, and with names that begin as ours do.
THEIRS = [*activity("secret", 9), *activity("team", 3), *activity("open\0", 2), configure(stream="unstarted"), b"junk"]
STREAM_PAGES = ("stream", "experiments", "impact", "attention", "notices", "planner")
QUESTIONS = [
    *(("GET", path, None) for path in ("/", "/static/page.js", "/healthz", "/readyz", "/metrics", "/v1/openapi.json")),
    ("GET", "/readyz/reads", None),
    ("POST", "/sign-out", None),
    *(("GET", f"/{path}", None) for path in ("?q=e", "experiments", "experiments?q=1", "attention", "planner")),
    *(("GET", f"/{path}?label=team&value=pay", None) for path in ("", "impact", "attention")),
    *(("GET", f"/v1/{path}", None) for path in ("totals", "totals?label.team=pay", "impact", "impact?by=stream")),
    ("GET", "/impact", None),
    *(("GET", f"/api/{path}", None) for path in ("status", "streams", "streams?q=e&limit=1", "experiments?q=1")),
    *(("GET", f"/api/{path}", None) for path in ("experiments", "experiments?status=running&offset=1")),
    *(
        ("GET", f"/v1/{path}", None)
        for path in ("status", "experiments?format=csv", "decisions?cursor=now", "updates?cursor=now")
    ),
    *(
        question
        for stream in ("team a", "open", "secret", "unstarted", "nowhere")
        for query in [stream.replace(" ", "+")]
        for question in [
            *(("GET", f"/api/{path}?stream={query}", None) for path in ("stream", "experiments", "notices")),
            *(("GET", f"/{path}?stream={query}", None) for path in STREAM_PAGES),
            *(
                ("GET", f"/experiment?stream={query}&id={name}", None)
                for name in ("1", "held", "watched", "planned-3", "nothing")
            ),
            *(
                ("GET", f"/v1/{path}?stream={query}", None)
                for path in ("experiments", "decisions", "updates", "totals", "impact")
            ),
            ("GET", path_of(stream, "watched", "looks"), None),
            *(("GET", path_of(stream, name), None) for name in (None, "1", "held", "nothing")),
            ("POST", "/v1/sample-size", {"stream": stream, "effect": 0.01, "baseline_rate": 0.1}),
            *(("PUT", path_of(stream, name), {}) for name in (None, "1")),
            ("POST", path_of(stream, "1", "finish"), {"p_value": 1e-9}),
            ("POST", path_of(stream, "1", "abandon"), {}),
            ("POST", path_of(stream, "1", "looks"), {}),
            ("POST", path_of(stream, "1", "corrections"), {"reason": "a second one", "number": 3}),
        ]
    ),
]
LISTS = [
    ("/v1/streams", {}),
    ("/v1/decisions", {}),
    ("/v1/updates", {}),
    ("/v1/experiments", {"advice": "stop-harm"}),
    ("/v1/experiments", {"corrected": "true"}),
    *(("/v1/experiments", query) for query in ({}, {"q": "run"}, {"label.team": "pay"}, {"outcome": "discovery"})),
]


def without_the_clock(page, namespace):
    """And without the namespace and the port, in which the two deployments must differ."""
    page = re.sub(r'<div id="status".*?</div>', "", page, flags=re.S)
    return re.sub(r"20\d\d-\d\d-\d\d \d\d:\d\d|127.0.0.1:\d+/", "", page).replace(namespace, "")


def all_that_is_seen(caller, namespace):
    notices = caller.get("/api/notices").ok()
    seen = [sorted(notices["items"], key=str), notices["next_offset"]]  # Partitions are read in any order.
    seen += [list(caller.pages(path, limit=2, **query)) for path, query in LISTS]
    seen.append(sorted(without_the_clock(caller.get("/notices", repeats=1).text, namespace).splitlines()))
    for question in QUESTIONS:
        reply = caller.call(*question)
        # The lag in seconds is the clock's, and tells of no stream.
        text = (
            str(reply.json | {"gateway": reply.json["gateway"]["offsets"], "workers": 0})
            if question[1] == "/v1/status"
            else without_the_clock(reply.text, namespace)
        )
        seen.append((question, reply.status, text))
    return seen


@pytest.mark.long
def test_a_token_gets_the_same_answers_whether_or_not_other_streams_exist(kafka, tmp_path):
    (tmp_path / "tokens").write_text(TOKENS)
    woven = [event for event in chain(*zip_longest(THEIRS, OURS)) if event]
    with Deployment(kafka, tmp_path, partitions=2) as alone, Deployment(kafka, tmp_path, partitions=2) as shared:
        for deployment, script in ((alone, OURS), (shared, woven)):
            deployment.worker()
            deployment.send(script)
        seen = []
        for deployment in (alone, shared):
            deployment.settle()
            anybody = gateway(deployment, "--tokens-file", tmp_path / "tokens")
            seen.append(all_that_is_seen(anybody.with_token(TEAM), deployment.connection.namespace))
        for one, other in zip(*seen, strict=True):
            assert one == other
        admin = anybody.with_token(ADMIN)
        assert {"secret", "unstarted"} < {each["stream"] for each in admin.all_of("/v1/streams")}
        assert [each["stream"] for each in anybody.with_token(TEAM).all_of("/v1/streams")] == [
            "open",
            "team a",
            "team b",
        ]
        assert_every_route_was_asked(admin)
        assert_rights(anybody)
        assert not any(token in anybody.running.log for token in (TEAM, READER, ADMIN))
    for deployment in (alone, shared):
        deployment.delete_topics()


def assert_every_route_was_asked(admin):
    app = build_app(SimpleNamespace(options=GatewayOptions(), model=None, sessions=object()))
    counted = admin.get("/metrics").text
    assert [name for name in app.router.named_resources() if f'route="{name}"' not in counted] == []


def assert_rights(anybody):
    team, reader, admin = map(anybody.with_token, (TEAM, READER, ADMIN))
    for caller in (anybody, anybody.with_token(TEAM[:-1])):
        caller.start("team a", "x").assert_problem(401, "unauthorized")
        assert [caller.get(path).status for path in ("/", "/api/status", "/metrics", "/v1/none", "/readyz")] == [
            401
        ] * 4 + [200]
    for refused in (reader.start("team a", "x"), team.start("open", "x"), team.start("secret", "x")):
        refused.assert_problem(403, "forbidden")
    assert team.start("team c", "x").ok()["offset"] is None and admin.get(path_of("team c", "x")).ok()["offset"]
    cookie = {"Cookie": anybody.get("/", token=ADMIN).headers["Set-Cookie"].partition(";")[0]}
    assert anybody.call("GET", "/v1/streams", headers=cookie).status == 200
    anybody.call("PUT", path_of("team a", "y"), {}, cookie).assert_problem(403, "forbidden", "bearer")
    theirs = admin.get("/v1/decisions", stream="secret").ok()["next_cursor"]
    team.get("/v1/decisions", cursor=theirs).assert_problem(422, "invalid", "cursor")
    anybody.call("GET", "/v1/status", headers={"Authorization": f"Bearer {ADMIN}" + "x" * 9000}).assert_problem(
        413, "too-large"
    )


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("", "no token"),
        (f"write {ADMIN} *", "line 1"),
        (f"\n{ADMIN} write", "line 2"),
        ("short read *", "16"),
        (f"{ADMIN} read a ann\n{ADMIN} read b bo", "second name"),
    ],
)
def test_a_wrong_tokens_file_is_named_and_not_quoted(tmp_path, content, phrase):
    (tmp_path / "tokens").write_text(content)
    result = fdrstream("gateway", "--tokens-file", tmp_path / "tokens")
    assert_one_clear_line(result, phrase)
    assert ADMIN not in result.stderr
