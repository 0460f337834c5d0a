"""The gateway: its writes beside the Python client's, and its reads over a million experiments."""

import asyncio
import http.client
import json
import random
import re
import time
from itertools import count
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

import aiohttp

from benchmarks.cold_commands import seconds_to_run
from benchmarks.report import heading, row, spread
from benchmarks.stage import WORKER, staged
from processor import Client
from tests.support.deployment import COMMAND
from tests.support.engine import as_bytes, finish, start
from tests.support.http import JSON, gateway, path_of

SECONDS = 10
CALLERS = 200
EXPERIMENTS = 1_000_000
FIRST_TIME = 1_600_000_000_000
MINUTE = 60_000
EVERYTHING, A_FEW = "everything-token-0", "a-few-token-000000"
PAGES = {
    "no filter": {},
    "a stream": {"stream": "stream-3"},
    "a rare outcome": {"outcome": "abandoned"},
    "a stream and an outcome": {"stream": "stream-3", "outcome": "discovery"},
    "a common label": {"label.team": "team-7"},
    "a rare label": {"label.owner": "owner-77"},
    "two labels and an outcome": {"label.team": "team-7", "label.page": "page-2", "outcome": "discovery"},
    "a day, long ago": {"since": FIRST_TIME + 10_000 * MINUTE, "until": FIRST_TIME + 11_440 * MINUTE},
    "text in one id": {"q": "test-123456"},
    "text in no id": {"q": "nothing"},
    "text in a tenth of the ids, all old": {"q": "legacy"},
    "one letter that is in no id": {"q": "z"},
    "a stream and text in all ids": {"stream": "stream-3", "q": "test"},
    "two common labels that never meet": {"label.team": "team-7", "label.site": "site-0"},
}


def timed(call):
    began = time.perf_counter()
    call()
    return 1000 * (time.perf_counter() - began)


def over_http(connection, method, path, body=None, token=None):
    headers = JSON | ({"Authorization": f"Bearer {token}"} if token else {})
    connection.request(method, path, None if body is None else json.dumps(body), headers)
    response = connection.getresponse()
    answer = json.loads(response.read())
    assert response.status == 200, answer
    return answer


def slow_writes(api, client, run):
    """The two take turns, at 20 requests a second between them."""
    connection = http.client.HTTPConnection("127.0.0.1", api.port)
    delays = {"gateway": [], "client": []}
    for number in range(20 * SECONDS // 4):
        name = f"{run}-{number}"
        for who, call in (
            ("gateway", lambda name=name: over_http(connection, "PUT", path_of("http", name), {})),
            ("client", lambda name=name: client.start("python", name)),
            (
                "gateway",
                lambda name=name: over_http(connection, "POST", path_of("http", name, "finish"), {"p_value": 0.5}),
            ),
            ("client", lambda name=name: client.finish("python", name, 0.5)),
        ):
            delays[who].append(timed(call))
            time.sleep(max(0, 0.05 - delays[who][-1] / 1000))
    return median(delays["gateway"]), median(delays["client"])


async def many_callers(api, run):
    """Writes a second. Each caller starts and finishes one test after another."""
    done = 0

    async def caller(session, number):
        nonlocal done
        for each in count():
            path = path_of(f"stream-{number % 16}", f"{run}-{number}-{each}")
            for method, address, body, status in (
                ("PUT", "", {}, "running"),
                ("POST", "/finish", {"p_value": 0.5}, "decided"),
            ):
                async with session.request(method, api.url + path + address, json=body) as response:
                    assert (await response.json())["status"] == status
                done += 1

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=CALLERS)) as session:
        callers = [asyncio.create_task(caller(session, number)) for number in range(CALLERS)]
        await asyncio.sleep(2)
        before, began = done, time.perf_counter()
        failed, _ = await asyncio.wait(callers, timeout=SECONDS)
        rate = (done - before) / (time.perf_counter() - began)
        assert not failed, failed.pop().exception()
        for each in callers:
            each.cancel()
    return rate


def writes(broker, runs):
    heading("The gateway's writes", "what", "figure")
    with staged(broker, WORKER) as stage, Client(stage.deployment.connection) as client:
        api = gateway(stage.deployment, "--data", broker.folder / "writes")
        slow = [slow_writes(api, client, run) for run in range(runs)]
        rates = [asyncio.run(many_callers(api, run)) for run in range(runs)]
    row("median at 20 requests/s through the gateway, ms", spread([each[0] for each in slow], 1))
    row("through `Client`, in turns with it, ms", spread([each[1] for each in slow], 1))
    row(f"writes/s with {CALLERS} callers at once", spread(rates))


def name_of(number):
    return f"{'legacy' if number < EXPERIMENTS // 10 else 'new'}-test-{number}"


def history():
    """16 streams, four labels, and a start each minute."""
    drawn = random.Random(1)
    for number in range(EXPERIMENTS):
        stream, name = f"stream-{number % 16}", name_of(number)
        team = drawn.randrange(20)
        labels = {"team": team, "site": team % 2, "page": drawn.randrange(5), "owner": drawn.randrange(5000)}
        labels = {key: f"{key}-{value}" for key, value in labels.items()}
        end = finish(name, drawn.random() ** 20 if drawn.random() < 0.1 else drawn.random(), stream)
        if drawn.random() < 0.0001:
            end = {"type": "experiment-abandoned", "stream": stream, "experiment_id": name}
        yield stream, as_bytes(start(name, stream, labels=labels, time=FIRST_TIME + number * MINUTE))
        yield stream, as_bytes(end)


def peak_megabytes(api):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{api.running.process.pid}/status").read_text())[1]) / 1024


def until_ready(deployment, flags, program=COMMAND):
    began = time.perf_counter()
    api = gateway(deployment, *flags, program=program, wait=False)
    while not api.running.ready():
        assert api.running.process.poll() is None, api.running.log
        time.sleep(0.05)
    return api, time.perf_counter() - began


def time_reads(api):
    connection = http.client.HTTPConnection("127.0.0.1", api.port)

    def delays(paths, token=EVERYTHING):
        return [timed(lambda path=path: over_http(connection, "GET", path, token=token)) for path in paths]

    numbers = random.Random(2).sample(range(EXPERIMENTS), 1000)
    row("one experiment, ms", spread(delays(path_of(f"stream-{n % 16}", name_of(n)) for n in numbers), 1))
    for name, query in PAGES.items():
        row(f"a page by {name}, ms", spread(delays([f"/v1/experiments?{urlencode(query)}"] * 9), 1))
    row("a page for a token with 7 of the streams, ms", spread(delays(["/v1/experiments"] * 9, token=A_FEW), 1))
    row("100 decisions of the feed, ms", spread(delays(["/v1/decisions"] * 9), 1))


def reads(broker, runs):
    heading("The gateway with a million experiments", "what", "figure")
    (tokens := broker.folder / "tokens").write_text(f"{EVERYTHING} write *\n{A_FEW} read stream-1*\n")
    flags = ("--data", broker.folder / "reads", "--tokens-file", tokens)
    with staged(broker, WORKER) as stage:
        stage.cost_of(history())
        stage.running.interrupt()
        api, filling = until_ready(stage.deployment, flags)
        assert sum(each["tests"] for each in api.with_token(EVERYTHING).all_of("/v1/streams")) == EXPERIMENTS
        time_reads(api)
        row("peak of memory, through the first start and all these, MB", f"{peak_megabytes(api):.0f}")
        row("the first start, s", f"{filling:.0f}")
        restarts = []
        for _ in range(runs):
            api.running.kill()
            api, seconds = until_ready(stage.deployment, flags)
            restarts.append(seconds)
        row("a restart with `--data` after a kill, s", spread(restarts, 1))
        row("the file, MB", f"{sum(each.stat().st_size for each in flags[1].iterdir()) / 2**20:,.0f}")
        showing = seconds_to_run("show", "stream-0", name_of(0), environment=stage.deployment.environment)
        row("`show`, s", f"{showing:.1f}")
