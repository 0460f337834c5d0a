"""Corrections through the gateway, and who may make them."""

import csv
import io

import pytest

from tests.support.corrections import REFUNDS_SIXFOLD, WORKED_CORRECTIONS, WORKED_DEBT, WORKED_LEVELS, contradicted_win
from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.http import gateway, path_of
from tests.support.pages import page_of, words
from tests.support.plans import ONE_GOAL, two_arms
from tests.support.stopping import STOPS_EARLY, counts

ACTIONS = {"experiment-finished": "finish", "experiment-observed": "looks", "experiment-corrected": "corrections"}
TEAM, OWNER, NAMELESS = (name.ljust(20, "7") for name in ("team", "owner", "nameless"))
TOKENS = f"{TEAM} write pay* Payments team\n{OWNER} admin * ann@example.com\n{NAMELESS} write *\n"


def send(api, event):
    body = {name: value for name, value in event.items() if name not in ("type", "stream", "experiment_id")}
    name = (event["stream"], str(event["experiment_id"]))
    return (
        api.post(ACTIONS[event["type"]], *name, **body) if event["type"] in ACTIONS else api.start(*name, **body)
    ).ok()


def test_the_worked_values_and_all_that_follows_a_correction(api):
    answers = {
        (each["stream"], each["experiment_id"]): each for event in WORKED_CORRECTIONS for each in [send(api, event)]
    }
    assert {name: answers[name]["level"] for name in WORKED_LEVELS} == WORKED_LEVELS
    withdrawn = answers["in debt", "b"]
    assert (withdrawn["outcome"], withdrawn["p_value"], withdrawn["corrections"][0]["debt"]) == (
        "abandoned",
        None,
        WORKED_DEBT,
    )
    assert send(api, WORKED_CORRECTIONS[-2]) == withdrawn == api.get(path_of("in debt", "b")).ok()

    of_it = {"stream": "taken back"}
    totals = api.get(path_of("taken back")).ok()
    assert [totals[name] for name in ("discoveries", "abandoned", "corrected", "wins_by_correction")] == [2, 1, 2, 1]
    assert [each["experiment_id"] for each in api.all_of("/v1/experiments", outcome="discovery", **of_it)] == ["c", "a"]
    decided = [(each["outcome"], each["corrected"]) for each in api.all_of("/v1/decisions", **of_it)]
    assert decided == [("discovery", False), ("discovery", True), ("no-discovery", True)]
    fed = [
        (each["type"], each["previous_outcome"], each["outcome"])
        for each in api.all_of("/v1/updates", limit=1, **of_it)
    ]
    assert fed == [("correction", "discovery", "abandoned"), ("correction", "no-discovery", "discovery")]
    rows = csv.DictReader(io.StringIO(api.get("/v1/experiments", format="csv", corrected="true", **of_it).text))
    assert [(row["outcome"], row["corrections"]) for row in rows] == [("discovery", "1"), ("abandoned", "1")]
    assert "Corrected 2 1 correction made a win" in words(api.get("/stream", **of_it).text)


def test_mistakes_are_refused_with_their_cause(api):
    api.start("mistakes", "a").ok()
    api.post("finish", "mistakes", "a", p_value=1e-9).ok()
    api.post("finish", "mistakes", "a", p_value=0.5).assert_problem(409, "conflict", "send a correction")
    api.post("corrections", "mistakes", "a").assert_problem(422, "invalid", "reason is missing")
    api.post("corrections", "mistakes", "b", reason="x").assert_problem(422, "invalid", "has not started")
    api.post("corrections", "mistakes", "a", reason="x", number=2).assert_problem(409, "conflict", "out of order")
    api.post("corrections", "mistakes", "a", reason="x", pvalue=1).assert_problem(422, "invalid", "p_value?")
    api.post("corrections", "mistakes", "a", reason="x", actor="me").assert_problem(422, "invalid", "token's name")
    assert api.get(path_of("mistakes", "a")).ok()["corrections"] == []


def test_a_look_that_was_too_large_is_mended_as_its_page_says(api):
    api.start("mended", "a", **STOPS_EARLY).ok()
    api.post("looks", "mended", "a", results=counts(25_000, 2500, 2600)).ok()
    right = counts(10_000, 1000, 1120)
    api.post("looks", "mended", "a", results=right).assert_problem(409, "conflict", "as a correction")
    assert "send the right totals as a correction" in words(page_of(api, "mended"))
    mended = api.post("corrections", "mended", "a", reason="doubled", results=right).ok()
    assert (mended["advice"], mended["looks"], mended["progress"]) == ("continue", 1, pytest.approx(1 / 3))
    assert [each["look"] for each in api.all_of(path_of("mended", "a", "looks"))] == [2]
    page = words(page_of(api, "mended"))
    assert "were not taken" not in page and "Nothing. It has been corrected since." in page


def test_a_contradicted_win_needs_attention_until_it_is_corrected(api):
    *_, answer = (send(api, event) for event in contradicted_win(stream="reviewed"))
    assert (answer["outcome"], answer["winner"], answer["advice"]) == ("discovery", "treatment", "review")
    assert "Review Review this win: results that came after the win show treatment worse on refund." in words(
        page_of(api, "reviewed")
    )
    assert "Wins that later results contradict" in api.get("/attention", stream="reviewed").text
    assert len(api.all_of("/v1/experiments", advice="review")) == 1
    answer = api.post("corrections", "reviewed", "a", reason="refunds came late", results=REFUNDS_SIXFOLD).ok()
    assert (answer["outcome"], answer["winner"], answer["advice"]) == ("no-discovery", None, None)
    assert "Roll back treatment" in answer["explanation"]
    assert "contradict" not in api.get("/attention", stream="reviewed").text
    assert api.all_of("/v1/experiments", advice="review") == []


@pytest.fixture(scope="module")
def tokens(tmp_path_factory):
    (path := tmp_path_factory.mktemp("tokens") / "tokens").write_text(TOKENS)
    return path


def test_each_event_has_its_tokens_name_and_only_an_admin_corrects_to_a_win(site, tokens):
    api = gateway(site, "--tokens-file", tokens)
    team, owner = api.with_token(TEAM), api.with_token(OWNER)
    team.configure("pay-free", procedure="uncorrected", alpha=0.2).ok()  # Without --require-admin, as it always could.
    assert "No guarantee" in team.get("/stream", stream="pay-free").text
    team.start("pay", "a", **ONE_GOAL).ok()
    api.with_token(NAMELESS).post("finish", "pay", "a", results=two_arms(2000, 2050)).ok()
    winning = {"reason": "<b>lost</b> orders", "results": two_arms(2000, 2300)}
    team.post("corrections", "pay", "a", **winning).assert_problem(403, "forbidden", "admin")
    team.post("corrections", "pay", "a", **winning, forbid_win=False).assert_problem(422, "invalid", "forbid_win")
    assert owner.post("corrections", "pay", "a", **winning).ok()["winner"] == "treatment"
    answer = team.post("corrections", "pay", "a", reason="=wrong again", number=2).ok()
    assert (answer["started_by"], answer["finished_by"]) == ("Payments team", None)
    assert [each["actor"] for each in answer["corrections"]] == ["ann@example.com", "Payments team"]
    page = page_of(team, "pay")
    assert "<b>lost" not in page and "Withdrawn Withdrawn: roll back treatment if you shipped it." in words(page)
    timeline = words(page, "timeline")
    for told in (
        "Started by Payments team",
        "Ended: no evidence",
        "Correction 1, by ann@example.com: <b>lost</b> orders",
        "had been no win, and on the corrected result it is a win for treatment",
    ):
        assert told in timeline
    (row,) = csv.DictReader(io.StringIO(team.get("/v1/experiments", format="csv", stream="pay").text))
    assert (row["started_by"], row["corrected_by"], row["correction_reason"]) == (
        "Payments team",
        "Payments team",
        "'=wrong again",
    )


def test_with_require_admin_a_team_works_only_in_streams_that_an_admin_has_opened(site, tokens):
    api = gateway(site, "--tokens-file", tokens, "--require-admin")
    team, owner = api.with_token(TEAM), api.with_token(OWNER)
    team.configure("pay-new", procedure="uncorrected").assert_problem(403, "forbidden", "admin")
    team.start("pay-new", "a").assert_problem(403, "forbidden", "admin")
    team.post("finish", "pay-new", "a", p_value=0.5).assert_problem(403, "forbidden", "admin")
    owner.configure("pay-new").ok()
    team.configure("pay-new", procedure="uncorrected").assert_problem(403, "forbidden", "admin")
    assert team.start("pay-new", "a").ok()["procedure"] == owner.start("pay-other", "a").ok()["procedure"] == "ledger"


@pytest.mark.parametrize(
    ("flags", "phrase"), [(("--require-admin",), "--tokens-file"), (("--user-header", "X-User"), "--proxy-secret-file")]
)
def test_a_flag_that_would_protect_nothing_is_refused(flags, phrase):
    assert_one_clear_line(fdrstream("gateway", *flags), phrase)
