"""The pages in a real browser, over a million experiments in 1,000 streams."""

import random
import time
from datetime import date, timedelta

from benchmarks.gateway import EXPERIMENTS, MINUTE, peak_megabytes, until_ready
from benchmarks.report import heading, row, spread
from benchmarks.stage import WORKER, staged
from tests.support.deployment import eventually
from tests.support.engine import as_bytes, finish, start
from tests.support.pages import Reader, chromium
from tests.support.plans import GUARDED, three_arms

STREAMS = 1000
PAGES = {
    "all streams": "",
    "one stream": "stream?stream=stream-7",
    "the newest experiments": "experiments",
    "a search": "experiments?q=test-12345",
    "wins with one label": "experiments?outcome=discovery&label=team&value=team-7",
    "near misses": "experiments?outcome=near-miss",
    "one experiment, with its plots": "experiment?stream=stream-7&id=test-7",
    "a team's view": "?label=team&value=team-7",
    "those decided in a month": "experiments?decided_from={month}-01&decided_through={month}-28",
    "impact": "impact",
    "a team's impact, by stream": "impact?label=team&value=team-7&by=stream",
    "impact by team": "impact?by=label.team",
    "attention": "attention",
    "notices": "notices",
    "the planner, with looks": "planner?stream=stream-7&looks=true&lift=5.{run}",
}
# From the start of the navigation until the frame after the page's scripts have run is on the screen.
UNTIL_DRAWN = "requestAnimationFrame(() => requestAnimationFrame(() => arguments[0](performance.now())))"


def history():
    """A start each minute until now. In each stream a tenth have plans, and a few were refused or still run."""
    drawn = random.Random(1)
    first = int(1000 * time.time()) - EXPERIMENTS * MINUTE
    for number in range(EXPERIMENTS):
        stream, name, began = f"stream-{number % STREAMS}", f"test-{number}", first + number * MINUTE
        is_planned = number // STREAMS % 10 == 0
        labels = {"team": f"team-{drawn.randrange(20)}"}
        yield stream, as_bytes(start(name, stream, labels=labels, time=began, **(GUARDED if is_planned else {})))
        if is_planned:
            result = {"results": three_arms(purchase=(2000, drawn.randint(1900, 2250), 2000), refund=(200, 200, 200))}
        else:
            result = {"p_value": drawn.random() ** 20 if drawn.random() < 0.1 else drawn.random()}
        if number > STREAMS and drawn.random() < 0.01:
            result = {"p_value": 7}
        yield stream, as_bytes(finish(name, stream=stream, time=began + 100 * MINUTE, **result))


def pages(broker, runs):
    heading("The pages, with a million experiments in 1,000 streams", "page", "ms until it is drawn")
    with staged(broker, WORKER) as stage:
        stage.cost_of(history())
        stage.running.interrupt()
        api, _ = until_ready(stage.deployment, ("--data", broker.folder / "pages"))
        began = time.perf_counter()
        eventually(lambda: api.get("/v1/impact").status == 200, seconds=600)
        summing = time.perf_counter() - began
        winner = api.get("/v1/experiments", has_winner="true").ok()["items"][0]
        paths = PAGES | {
            "a winner, with its expected effect": "experiment?stream={stream}&id={experiment_id}".format(**winner)
        }
        with chromium() as browser:
            reader = Reader(browser, api.url)
            reader.view(width=1280, scheme="light")
            for name, path in paths.items():
                delays = []
                for run in range(3 * runs):
                    browser.execute_cdp_cmd("Network.clearBrowserCache", {})
                    reader.open(path.format(run=run, month=f"{date.today() - timedelta(days=300):%Y-%m}"))
                    delays.append(browser.execute_async_script(UNTIL_DRAWN))
                    assert reader.text("#status") and not reader.text("#problem"), reader.text()
                row(name, spread(delays))
        row("from ready until the first figures of impact, s", f"{summing:.0f}")
        row("the gateway's peak of memory, MB", f"{peak_megabytes(api):.0f}")
