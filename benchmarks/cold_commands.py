"""A command's time as a user has it. The tests' own helper forks a process that has done its imports already."""

import subprocess
import time

from tests.support.deployment import CLEAN_ENVIRONMENT, COMMAND


def seconds_to_run(*arguments, environment=None, program=COMMAND):
    began = time.perf_counter()
    variables = CLEAN_ENVIRONMENT | (environment or {})
    result = subprocess.run([*program, *map(str, arguments)], env=variables, capture_output=True, check=False)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    return time.perf_counter() - began
