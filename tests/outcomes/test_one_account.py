"""For planned results of every form, all who speak of an experiment name the same winner and the same harm."""

import html
import json
import random
import re
from collections import Counter
from urllib.parse import quote

import pytest

from processor.notify.messages import slack_body, standard_body
from processor.study.adoption import assess
from processor.wire.event_codec import decode_event
from tests.support.effort import draws
from tests.support.engine import as_bytes, decisions, finish, play, start
from tests.support.plans import look
from tests.support.recorded import recorded_gateway

VARIANTS = ("amber", "blue", "coral")
METRICS = ("purchase", "refund", "signup")
FORMS = ("conversions", "mean", "standard_error", "two_sided_p_value")
USERS = 20_000
NAME = "|".join(VARIANTS)


def drawn_rows(drawn, form, metric, variants):
    """Estimates are rounded, as a platform's are, so that different variants and metrics share an effect."""
    z = {"control": 0} | {name: drawn.choice((-6, -2, 0, 0, 0, 2.3, 4, 6)) + drawn.gauss(0, 0.3) for name in variants}
    for arm, score in z.items():
        row = {"variant": arm, "metric": metric}
        if form == "conversions":
            yield row | {"count": USERS, "conversions": round(2000 + 60 * score)}
        elif form == "mean":
            yield row | {"count": USERS, "mean": 50 + score / 100, "variance": 1.0}
        elif arm != "control" and form == "standard_error":
            yield row | {"effect": round(score), "standard_error": 1.0}
        elif arm != "control":
            yield row | {"effect": 0.01 if score > 0 else -0.01, "two_sided_p_value": 0.1 ** round(score * score / 4)}


def drawn_experiment(drawn, stream):
    variants = VARIANTS[: drawn.randint(1, 3)]
    directions = [(metric, drawn.choice(("increase", "decrease"))) for metric in METRICS[: drawn.randint(1, 3)]]
    goals = drawn.randint(1, len(directions))
    plan = {"goals": dict(directions[:goals]), "guardrails": dict(directions[goals:]), "variants": variants}
    has_looks = drawn.random() < 0.25
    with_rows = variants[: drawn.choice((1, 3, 3, 3))]
    forms = FORMS[:2] if has_looks else drawn.choice((FORMS, FORMS[3:]))
    rows = [row for metric, _ in directions for row in drawn_rows(drawn, drawn.choice(forms), metric, with_rows)]
    if has_looks:
        plan["sequential"] = {"expected_count": USERS}
    ends = (
        [look("a", rows, stream), finish("a", stream=stream)]
        if has_looks
        else [finish("a", None, stream, results=rows)]
    )
    return [start("a", stream, backfill=drawn.random() < 0.1, **plan), *ends]


def winner_in(text):
    named = re.findall(rf"Ship ({NAME})\.|({NAME}) won\.", text)
    return "".join(named[0]) if named else None


def harms_in(text):
    """A sentence that has "worse on" names one variant, and then its metrics."""
    sentences = [each for each in re.split(r"(?<=\.) ", text) if "worse on" in each]
    return {(re.search(NAME, each)[0], metric) for each in sentences for metric in METRICS if metric in each}


def as_text(markup):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", markup)).split())


def table_of(page):
    """Each variant and metric, with its reading and its interval."""
    for metric, panel in re.findall(r'<div class="metric">\s*<h3>\s*(\w+)(.*?)</table>', page, re.DOTALL):
        row = r'<th scope="row">(\w+)</th>.*?"Interval"[^>]*>(.*?)</td>.*?class="reading [^>]*>(.*?)<'
        for variant, interval, reading in re.findall(row, panel, re.DOTALL):
            ends = [float(each.replace("−", "-").replace(",", "")) for each in interval.split(" to ") if each != "–"]
            yield variant, metric, reading, ends


@pytest.mark.parametrize("with_changelog", [True, False])
def test_the_api_the_page_the_webhook_slack_and_the_report_agree(with_changelog):
    drawn = random.Random(25)
    script = [event for number in range(draws(1500)) for event in drawn_experiment(drawn, stream=str(number))]
    reported = assess([decode_event(as_bytes(event)) for event in script])
    seen = Counter()
    with recorded_gateway(script, with_changelog=with_changelog) as api:
        for decision in decisions(play(script)):
            harms = {(each.variant, each.metric) for each in decision.comparisons if each.harmful}
            explanation = api.get(f"/v1/streams/{quote(decision.stream)}/experiments/a").ok()["explanation"]
            page = api.get("/experiment", stream=decision.stream, id="a").text
            headline = as_text(re.search('<h2 id="verdict">.*?</h2>', page)[0])
            card = as_text(re.search('<h2 id="verdict">.*?</div>', page, re.DOTALL)[0]).replace("What to do: ", "")
            summary = json.loads(standard_body(decision, 0, "http://pages"))["data"]["summary"]
            slack = json.loads(slack_body(decision, 0, "http://pages"))["blocks"][0]["text"]["text"]
            in_report = reported[decision.stream].results[0].explanation
            assert card == explanation and slack == summary and headline in summary
            for text in (explanation, summary, " ".join([in_report.headline, *in_report.harms])):
                assert (winner_in(text), harms_in(text)) == (decision.winner, harms), text
                for advice in re.findall(r"[^.]*(?:larger test|again)[^.]*", text):
                    assert not harms or re.search(NAME, advice)[0] not in dict(harms), text
                    assert "new users" in advice
            denied = re.findall(rf"({NAME}):? (?:it )?would have won", explanation)
            assert all(decision.reason.startswith(f"{variant} would have won") for variant in denied)
            assert winner_in(headline) == decision.winner
            assert harms_in(headline) <= harms and bool(harms_in(headline)) == (bool(harms) and not decision.winner)

            table = list(table_of(page))
            assert len(table) == len(decision.comparisons)
            assert [row[0] for row in table if row[2] == "wins"] == [decision.winner] * bool(decision.winner)
            assert {row[:2] for row in table if row[2] == "worse"} == harms
            for variant, _, reading, ends in table:
                assert reading != "held back" or re.search(
                    rf"{variant}[^.]*(would have won|well enough to win|held back)", explanation
                )
                if reading in ("wins", "also better", "held back", "worse") and ends:
                    assert ends[0] * ends[1] > 0, (reading, ends)
            seen.update(row[2] for row in table)
            seen["a larger test"] += "larger test" in explanation
    readings = ("wins", "also better", "held back", "worse", "no win", "no clear harm", "a larger test")
    assert [name for name in readings if seen[name] < 3] == []


def test_what_a_webhook_claims_without_the_plan_is_true_with_it():
    drawn = random.Random(26)
    script = [event for number in range(draws(3000)) for event in drawn_experiment(drawn, stream=str(number))]
    claims = Counter()
    with recorded_gateway(script) as api:
        explanations = {each["stream"]: each["explanation"] for each in api.all_of("/v1/experiments", limit=500)}
    for decision in decisions(play(script)):
        summary = json.loads(standard_body(decision, 0, "http://pages"))["data"]["summary"]
        for claim in (rf"({NAME}):? (?:it )?(?:would have won|did well enough)", r"Also better[^:]*: ([^.]*)"):
            without_plan, with_plan = (
                set(re.findall(NAME, " ".join(re.findall(claim, text))))
                for text in (summary, explanations[decision.stream])
            )
            assert without_plan <= with_plan
            claims.update(made=len(without_plan), true=len(with_plan))
    assert claims["made"] > 0.7 * claims["true"] > 10


def test_a_discovery_with_no_plan_is_counted_and_listed_apart():
    loss = [start("loss"), finish("loss", 1e-9, effect=-3)]
    plan = {"goals": {"purchase": "increase"}}
    win = [start("win", **plan), finish("win", results=[{"variant": "treatment", "effect": 9, "standard_error": 1}])]
    with recorded_gateway([*loss, *win]) as api:
        for page in (api.get("/").text, api.get("/stream", stream="s").text):
            tiles = re.findall(r'<dt>([^<]*)</dt>\s*<dd><a href="([^"]*)">(\d+)', page)
            listed = {name: (count, api.get("/" + html.unescape(link)).text) for name, link, count in tiles}
            for name, own, other in (("Wins", "win", "loss"), ("Discoveries with no plan", "loss", "win")):
                count, listing = listed[name]
                assert count == "1" and f"id={own}" in listing and f"id={other}" not in listing
        assert {"discoveries": 2, "wins": 1}.items() <= api.get("/v1/streams/s").ok().items()
