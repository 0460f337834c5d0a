import subprocess
import sys

from tests.support.engine import ROOT


def test_a_skip_is_named_with_its_remedy_and_can_fail_the_run(tmp_path):
    (tmp_path / "test_it.py").write_text("import pytest\ndef test_one(): pytest.skip('install it')")
    command = [sys.executable, "-m", "pytest", "-p", "tests.support.skips", "--rootdir", tmp_path, tmp_path]
    for flags, status in (([], 0), (["--no-skips"], 1)):
        run = subprocess.run(
            command + flags, capture_output=True, text=True, cwd=ROOT, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        )
        assert run.returncode == status and "To run these, install it:\n" in run.stdout and "::test_one" in run.stdout
