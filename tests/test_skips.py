import subprocess
import sys

import pytest

from tests.support.engine import ROOT

NO_DATA = "set DATA to a file"
EXCUSE_DATA = ["--no-skips", "--may-lack=DATA"]


@pytest.mark.parametrize(
    ("remedies", "flags", "status"),
    [
        (["install it"], [], 0),
        (["install it"], ["--no-skips"], 1),
        ([NO_DATA], ["--no-skips"], 1),
        ([NO_DATA], EXCUSE_DATA, 0),
        ([NO_DATA, "install it"], EXCUSE_DATA, 1),
        (["set DATABASE to a file"], EXCUSE_DATA, 1),
    ],
)
def test_a_skip_is_named_with_its_remedy_and_can_fail_the_run(tmp_path, remedies, flags, status):
    tests = [f"def test_{number}(): pytest.skip({remedy!r})" for number, remedy in enumerate(remedies)]
    (tmp_path / "test_it.py").write_text("\n".join(["import pytest", *tests]))
    command = [sys.executable, "-m", "pytest", "-p", "tests.support.skips", "--rootdir", tmp_path, tmp_path]
    run = subprocess.run(
        command + flags, capture_output=True, text=True, cwd=ROOT, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    )
    assert run.returncode == status
    for number, remedy in enumerate(remedies):
        assert f"To run these, {remedy}:\n" in run.stdout and f"::test_{number}" in run.stdout
