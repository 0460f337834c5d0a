"""The three forms of the API take the same fields as the service, and look like ordinary methods."""

import inspect

import pytest

from processor import AsyncClient, Client, Stream
from processor.api.fields import FinishFields, ResultRow, SequentialPlan, StartFields
from processor.engine.events import EVENT_TYPES, FINISHED, STARTED
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.wire import schemas


@pytest.mark.parametrize(("kind", "hints"), [(STARTED, StartFields), (FINISHED, FinishFields)])
def test_the_schema_the_engine_and_the_hints_have_the_same_fields(kind, hints):
    in_schema = {field["name"] for field in schemas.current(kind).schema["fields"]} - {"stream", "experiment_id"}
    assert in_schema == {*EVENT_TYPES[kind].body.__struct_fields__, "time", "actor"}, (
        "schemas/ and procedures/inputs.py differ"
    )
    assert in_schema - {"p_value"} == hints.__annotations__.keys(), "schemas/ and api/fields.py differ"


@pytest.mark.parametrize(("struct", "hints"), [(Result, ResultRow), (Sequential, SequentialPlan)])
def test_so_have_the_nested_ones(struct, hints):
    assert set(struct.__struct_fields__) == hints.__annotations__.keys()


def test_methods_show_their_arguments():
    def names(method):
        return " ".join(inspect.signature(method).parameters)

    assert names(Client.abandon) == names(AsyncClient.abandon) == "self stream experiment_id reason time actor timeout"
    assert names(Stream().abandon) == "experiment_id reason time actor"
    assert inspect.iscoroutinefunction(AsyncClient.start) and not inspect.iscoroutinefunction(Client.start)
    assert (Client.finish.__qualname__, Client.finish.__doc__.split()[0]) == ("Client.finish", "Send")
    assert Stream().start(experiment_id="a").index == 1
