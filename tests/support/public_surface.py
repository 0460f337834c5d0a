"""Prints what the importable `processor` offers its users, as JSON. It runs under every release's code."""

import dataclasses
import inspect
import json

import click

import processor
from processor.cli import fdrstream

# What Python or a library gives every class of a kind.
_INHERITED = {*dir(Exception), *dir(TimeoutError)}
_PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__iter__", "__next__", "__aiter__", "__anext__"}


def arguments_of(function):
    """In order: each one's name, how it may be passed, and its default if it has one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in parameters
    ]


def member_of(owner, name):
    member = getattr(owner, name, None)
    if not inspect.isroutine(member):
        return {}
    return {"arguments": arguments_of(member), "is_async": inspect.iscoroutinefunction(member)}


def described(value):
    members = {}
    if inspect.isclass(value):
        fields = [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        names = {name for name in (*dir(value), *fields) if name in _PROTOCOLS or not name.startswith("_")}
        members = {name: member_of(value, name) for name in sorted(names - _INHERITED)}
    bases = [base.__name__ for base in value.__mro__[1:]] if isinstance(value, type) else []
    catchable_as = bases if isinstance(value, type) and issubclass(value, BaseException) else []
    return {"arguments": arguments_of(value), "members": members, "catchable_as": catchable_as}


def flags_of(command):
    found = {}
    for place, each in enumerate(command.params):
        is_argument = isinstance(each, click.Argument)
        for name in [f"argument {place}"] if is_argument else (*each.opts, *each.secondary_opts):
            found[name] = {
                "takes_value": not getattr(each, "is_flag", False),
                "is_required": each.required,
                "variable": each.envvar,
                "choices": sorted(getattr(each.type, "choices", ())),
            }
    return found


def commands_in(group, prefix=""):
    for name, command in group.commands.items():
        yield prefix + name, flags_of(command)
        if isinstance(command, click.Group):
            yield from commands_in(command, prefix=f"{prefix}{name} ")


def surface():
    names = {name: described(getattr(processor, name)) for name in processor.__all__}
    return {"names": names, "commands": dict(commands_in(fdrstream))}


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
