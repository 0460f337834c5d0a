from dataclasses import dataclass

import pytest

from processor.engine.records import Decision, LevelAssigned
from tests.support.deployment import COMMAND, Deployment
from tests.support.growthbook import KEY, GrowthBook, connect


@dataclass
class Site:
    """A company: its GrowthBook, and its fdrstream."""

    growthbook: GrowthBook
    deployment: Deployment

    def arguments(self, *flags):
        return connect(self.growthbook, self.deployment.folder, *flags)

    def run_once(self, *flags):
        result = self.deployment.command(*self.arguments("--once", *flags))
        assert result.returncode == 0 and KEY not in result.stderr, result.stderr
        return result.stderr

    def spawn(self, *flags):
        return self.deployment.spawn([*COMMAND, *self.arguments("--interval", 0.2, *flags)])

    def _by_id(self, kind):
        records = [each for each in self.deployment.records() if isinstance(each, kind)]
        assert len({each.experiment_id for each in records}) == len(records)
        return {each.experiment_id: each for each in records}

    def levels(self):
        return self._by_id(LevelAssigned)

    def decisions(self):
        return self._by_id(Decision)

    def events(self):
        return len(self.deployment.messages(self.deployment.topics.events))


@pytest.fixture
def growthbook():
    with GrowthBook() as server:
        yield server


@pytest.fixture
def site(growthbook, deployment):
    deployment.worker()
    return Site(growthbook, deployment)
