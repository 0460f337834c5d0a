"""Turns a call in requests.py into a method, which has its signature and its docstring, and sends it."""

import inspect
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from processor.api.requests import Request

Arguments = ParamSpec("Arguments")
Owner = TypeVar("Owner")
Returned = TypeVar("Returned")


def method(
    call: Callable[Arguments, Request], send: Callable[[Owner, Request], Returned]
) -> Callable[Concatenate[Owner, Arguments], Returned]:
    def sending(self: Owner, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return send(self, call(*arguments, **keywords))

    _describe(sending, call, send)
    return sending


def async_method(
    call: Callable[Arguments, Request], send: Callable[[Owner, Request], Coroutine[Any, Any, Returned]]
) -> Callable[Concatenate[Owner, Arguments], Coroutine[Any, Any, Returned]]:
    async def sending(self: Owner, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return await send(self, call(*arguments, **keywords))

    _describe(sending, call, send)
    return sending


def one_stream_method(
    call: Callable[Concatenate[str, Arguments], Request], send: Callable[[Owner, Request], Returned]
) -> Callable[Concatenate[Owner, Arguments], Returned]:
    """For an owner whose `name` is the stream."""

    def sending(self: Any, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return send(self, call(self.name, *arguments, **keywords))

    _describe(sending, call, send, hidden=("stream", "timeout"))
    return sending


def _describe(
    sending: Any, call: Callable[..., Request], send: Callable[..., object], hidden: tuple[str, ...] = ()
) -> None:
    """For `help`, and for mocks that copy a signature."""
    itself = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    shown = [each for each in inspect.signature(call).parameters.values() if each.name not in hidden]
    sending.__signature__ = inspect.signature(send).replace(parameters=[itself, *shown])
    sending.__name__ = call.__name__
    sending.__qualname__ = send.__qualname__.replace(send.__name__, call.__name__)
    sending.__doc__ = call.__doc__
