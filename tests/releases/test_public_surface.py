"""Every name, member, argument and flag that a release offered is still there, and `fdrstream` has them all."""

import copy
import subprocess
import sys

import pytest

import fdrstream
import processor
from tests.support.engine import ROOT
from tests.support.public_surface import surface
from tests.support.releases import COMMITS, Recording

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def broken_arguments(now, then):
    """Each way in which a call that worked could fail, or mean something else."""
    places = {each["name"]: (place, each) for place, each in enumerate(now)}
    kinds = {each["kind"] for each in now}
    for place, old in enumerate(then):
        new_place, new = places.get(old["name"], (None, None))
        if old["kind"] in _VARIADIC:
            if old["kind"] not in kinds:
                yield f"lacks *{old['name']}"
        elif new is None:
            if old["kind"] in _POSITIONAL or "VAR_KEYWORD" not in kinds:
                yield f"lacks {old['name']}"
        elif old["kind"] in _POSITIONAL and (new_place, new["kind"]) != (place, old["kind"]):
            yield f"moved {old['name']}"
        elif old["default"] not in (None, new["default"]) and new["default"] != "None":  # None stands for the old.
            yield f"changed the default of {old['name']}"
    optional_then = {each["name"] for each in then if each["default"] is not None}
    known_then = {each["name"] for each in then} - optional_then
    for new in now:
        if new["default"] is None and new["kind"] not in _VARIADIC and new["name"] not in known_then:
            yield f"now needs {new['name']}"


def broken_names(now, then):
    for name, old in then.items():
        if (new := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        yield from (f"{name} {fault}" for fault in broken_arguments(new["arguments"], old["arguments"]))
        yield from (f"{name} is no {base}" for base in old["catchable_as"] if base not in new["catchable_as"])
        for member, was in old["members"].items():
            if (found := new["members"].get(member)) is None or found.get("is_async") != was.get("is_async"):
                yield f"{name}.{member} is gone"
            elif was:
                faults = broken_arguments(found["arguments"], was["arguments"])
                yield from (f"{name}.{member} {fault}" for fault in faults)


def broken_flags(now, then):
    for command, flags in then.items():
        found = now.get(command, {})
        for flag, old in flags.items():
            new = found.get(flag)
            is_kept = new and new["takes_value"] == old["takes_value"] and old["variable"] in (None, new["variable"])
            if not is_kept or (new["choices"] and not set(old["choices"]) <= set(new["choices"])):
                yield f"{command} {flag} is gone or has changed"
        for flag, new in found.items():
            if new["is_required"] and not flags.get(flag, {}).get("is_required"):
                yield f"{command} now needs {flag}"


def breaks(now, then):
    return [*broken_names(now["names"], then["names"]), *broken_flags(now["commands"], then["commands"])]


@pytest.mark.parametrize("version", COMMITS)
def test_nothing_that_a_release_offered_is_gone(version):
    assert breaks(surface(), Recording.of(version).read("surface")) == []


def test_the_check_finds_what_the_second_release_broke():
    first, second = (Recording.of(version).read("surface") for version in ("0.1", "0.2"))
    assert breaks(second, first) == ["Connection.aiokafka is gone"]


def test_the_check_finds_a_changed_argument_and_a_changed_flag():
    then = surface()
    now = copy.deepcopy(then)
    arguments = now["names"]["Client"]["members"]["abandon"]["arguments"]
    arguments[1:3] = reversed(arguments[1:3])
    del now["commands"]["audit"]["--stream"]
    now["commands"]["tail"]["argument 0"]["choices"].remove("levels")
    assert breaks(now, then) == [
        "Client.abandon moved stream",
        "Client.abandon moved experiment_id",
        "audit --stream is gone or has changed",
        "tail argument 0 is gone or has changed",
    ]


def test_fdrstream_gives_what_processor_does():
    assert fdrstream.__all__ == processor.__all__ and set(processor.__all__) <= set(dir(fdrstream))
    assert all(getattr(fdrstream, name) is getattr(processor, name) for name in processor.__all__)
    with pytest.raises(AttributeError, match="'fdrstream' has no attribute 'Clint'"):
        fdrstream.Clint  # noqa: B018
    assert "demo" in subprocess.check_output([sys.executable, "-m", "fdrstream", "--help"], text=True)


@pytest.mark.slow
def test_a_type_checker_sees_the_types_through_fdrstream(tmp_path):
    (program := tmp_path / "program.py").write_text(
        f"from fdrstream import {', '.join(processor.__all__)}\nreveal_type(Stream().start('a').level)\n"
    )
    checked = subprocess.run([sys.executable, "-m", "mypy", program], capture_output=True, text=True, cwd=ROOT)
    assert checked.returncode == 0 and 'float | None"' in checked.stdout, checked.stdout
