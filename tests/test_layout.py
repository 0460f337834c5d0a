"""The shape that the import rules cannot hold: names that can be searched for, and tests that mirror the code."""

import re
from collections import Counter

from processor.cluster.topics import OUTPUTS
from processor.engine.events import EVENT_TYPES
from processor.engine.records import RECORD_TYPES
from tests.support.engine import ROOT

SOURCES = [path for path in (ROOT / "processor").rglob("*.py") if path.name != "__init__.py"]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def folders_in(name):
    return {path.parent.name for path in (ROOT / name).glob("*/*.py")}


def test_no_two_files_and_no_two_classes_share_a_name():
    assert repeated(path.name for path in SOURCES) == []
    assert repeated(name for path in SOURCES for name in re.findall(r"^class ([A-Z]\w*)", path.read_text(), re.M)) == []


def test_the_tests_mirror_the_packages():
    assert folders_in("tests") - {"deploy", "docs", "releases", "support"} == folders_in("processor")


def test_each_type_of_message_has_a_schema_and_each_record_a_topic():
    assert {path.stem for path in (ROOT / "schemas").glob("*.avsc")} == {*EVENT_TYPES, *RECORD_TYPES}
    assert {each.topic for each in RECORD_TYPES.values()} == set(OUTPUTS)
