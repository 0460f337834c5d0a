import pytest

from processor.engine.events import Configuration, Unusable
from processor.history.read_options import ReadOptions
from processor.history.source import inputs_of, open_source
from processor.wire.event_codec import fields_of


@pytest.fixture
def read(tmp_path):
    """A file's events in their JSON form. `read.warnings` then has what it warned of, and `read.summary` the rest."""

    def read(content, name="tests.csv", procedure=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        read.warnings = []
        with open_source(str(tmp_path / name), ReadOptions(warn=read.warnings.append, **options)) as source:
            read.summary = getattr(source, "summary", None)
            events = [each.event for each in inputs_of(source, procedure and Configuration(procedure))]
        return [event.body.code if isinstance(event.body, Unusable) else fields_of(event) for event in events]

    read.warned = lambda *phrases: any(all(phrase in each for phrase in phrases) for each in read.warnings)
    return read
