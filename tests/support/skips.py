"""A skipped test is never passed over: the run ends by naming it, and with --no-skips it fails."""

from collections import defaultdict

import pytest


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


def _skipped(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    return reporter.stats.get("skipped", []) if reporter else []


def pytest_sessionfinish(session):
    if session.config.getoption("--no-skips") and _skipped(session.config) and not session.exitstatus:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    tests_by_reason = defaultdict(list)
    for report in _skipped(config):
        tests_by_reason[report.longrepr[2].removeprefix("Skipped: ")].append(report.nodeid.partition("@")[0])
    if tests_by_reason:
        is_failure = config.getoption("--no-skips")
        terminalreporter.section("skipped, which --no-skips forbids" if is_failure else "skipped", red=is_failure)
    for reason, tests in tests_by_reason.items():
        terminalreporter.line(f"To run these, {reason}:", bold=True)
        for test in sorted(tests):
            terminalreporter.line(f"  {test}")
