"""The demo, which starts a broker of its own."""

import re

import psutil
import pytest

from processor.embedded.kafka_process import free_port
from tests.support.deployment import COMMAND, Deployment, eventually, fdrstream, fetch

pytestmark = pytest.mark.broker


@pytest.mark.long
def test_demo_shows_why_the_product_exists_and_cleans_up(tmp_path):
    result = fdrstream("demo", environment={"TMPDIR": str(tmp_path)})
    assert result.returncode == 0, result.stderr
    table = re.findall(r"([\d,]+) +([\d,]+) +([\d,]+) +\d+% +(\d+)%$", result.stdout, re.MULTILINE)
    naive, careful, ours = ([int(cell.replace(",", "")) for cell in row[:3]] for row in table)
    assert [row[3] for row in table[:2]] == ["100", "100"] and int(table[2][3]) < 100
    assert ours[0] > 0.85 * careful[0]
    assert re.search("helps +does nothing +harms", result.stdout)
    assert naive[1] > 10 * ours[1] > 0 and naive[2] > 10 * ours[2]
    assert ours[0] / sum(ours) >= 0.95 > careful[0] / sum(careful)
    assert "Audit passed" in result.stdout.splitlines()[-1] and len(result.stdout.splitlines()) <= 24
    assert not list(tmp_path.glob("fdrstream-*"))


@pytest.mark.parametrize("moment", ["starting", "serving"])
def test_ctrl_c_leaves_no_process(tmp_path, moment):
    with Deployment("127.0.0.1:1", tmp_path) as deployment:
        port = free_port()
        demo = deployment.spawn([*COMMAND, "demo", "example:stampede", "--serve", "--port", port], port)
        if moment == "serving":
            eventually(lambda: "Ctrl-C" in demo.log and '"tests":7' in fetch(demo.url + "/api/streams")[1])
        children = eventually(demo.children)
        assert demo.interrupt() == (0 if moment == "serving" else 130)
        assert psutil.wait_procs(children, 5)[1] == []
        assert "Traceback" not in demo.log
