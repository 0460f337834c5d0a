"""A skipped test is never passed over: the run ends by naming it, and with --no-skips it fails."""

import shutil
from collections import defaultdict

import pytest


def skip_without_maven():
    if not shutil.which("mvn"):
        pytest.skip("install Maven and a JDK, as with `apt-get install maven default-jdk`")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")
    parser.addoption(
        "--may-lack",
        action="append",
        default=[],
        metavar="VARIABLE",
        help="with --no-skips, excuse the tests that are skipped because this variable is not set",
    )


def _skipped(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    return reporter.stats.get("skipped", []) if reporter else []


def _remedy(report):
    return report.longrepr[2].removeprefix("Skipped: ")


def _has_forbidden_skip(config):
    excuses = tuple(f"set {variable} " for variable in config.getoption("--may-lack"))
    unexcused = [report for report in _skipped(config) if not _remedy(report).startswith(excuses)]
    return config.getoption("--no-skips") and bool(unexcused)


def pytest_sessionfinish(session):
    if _has_forbidden_skip(session.config) and not session.exitstatus:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    tests_by_reason = defaultdict(list)
    for report in _skipped(config):
        tests_by_reason[_remedy(report)].append(report.nodeid.partition("@")[0])
    if tests_by_reason:
        is_failure = _has_forbidden_skip(config)
        terminalreporter.section("skipped, which --no-skips forbids" if is_failure else "skipped", red=is_failure)
    for reason, tests in tests_by_reason.items():
        terminalreporter.line(f"To run these, {reason}:", bold=True)
        for test in sorted(tests):
            terminalreporter.line(f"  {test}")
