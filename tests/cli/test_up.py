"""`up`, as the README's first screen uses it."""

import json
import re
import shutil
import subprocess

import psutil
import pytest

from processor.embedded.kafka_process import free_port
from tests.support.deployment import COMMAND, Deployment, assert_one_clear_line, eventually, fdrstream
from tests.support.engine import ROOT


def run_shell(line, port):
    return json.loads(subprocess.check_output(line.replace(":8050", f":{port}"), shell=True, stderr=subprocess.DEVNULL))


@pytest.mark.long
@pytest.mark.broker
@pytest.mark.skipif(not shutil.which("curl"), reason="install curl, as with `apt-get install curl`")
def test_it_reaches_a_verdict_stops_cleanly_and_goes_on(tmp_path):
    port = free_port()
    arguments = ["up", "--port", port, "--broker-port", free_port(), "--data", tmp_path / "data"]
    start, finish = re.findall(r"^curl [^#]+", (ROOT / "README.md").read_text(), re.MULTILINE)
    with Deployment("127.0.0.1:1", tmp_path) as folder:  # Only for its processes: `up` uses no other broker.
        for line in (start, finish):
            running = folder.spawn([*COMMAND, *arguments], port)
            (printed,) = eventually(lambda running=running: re.findall(r"^curl .*", running.log, re.MULTILINE))
            assert run_shell(printed, port)["level"] == pytest.approx(0.00134, abs=1e-5)
            answer = run_shell(line, port)
            assert_one_clear_line(fdrstream(*arguments), "--port")
            children = running.children()
            assert running.interrupt() == 0 and len(children) == 2, running.log
            assert not any(map(psutil.Process.is_running, children)) and "Traceback" not in running.log
    assert (answer["index"], answer["winner"]) == (1, "treatment")
