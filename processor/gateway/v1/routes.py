"""Puts the operations behind their addresses."""

from aiohttp import web

from processor.common.text import quoted
from processor.gateway.backend import Backend
from processor.gateway.middleware import CALLER, Handler, reply
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call, names_in_path, read_body, read_query
from processor.gateway.v1.openapi import openapi_document
from processor.gateway.v1.operations import OPERATIONS, PREFIX, NoQuery, Operation


def _handler(operation: Operation, backend: Backend) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        call = Call(request, backend, request[CALLER].rights, *names_in_path(request))
        if operation.event:
            _check_may_write(call)
        given: object = read_query(request, operation.query)
        if operation.body:
            given = await read_body(request, has_token=request[CALLER].known_by == "token")
        if operation.name != "get_status":
            await backend.catch_up()
        answer = await operation.handler(call, given)
        return answer if isinstance(answer, web.StreamResponse) else reply(answer)

    return handle


def _check_may_write(call: Call) -> None:
    if not call.backend.writer:
        raise Problem("forbidden", "this is the dashboard, which cannot write; run `fdrstream gateway`")
    if not call.rights.write.sees(call.stream):
        raise Problem(
            "forbidden", f"a write needs a bearer token, or a group, that may write to the stream {quoted(call.stream)}"
        )


def add_routes(router: web.UrlDispatcher, backend: Backend) -> None:
    offered = [each for each in OPERATIONS if backend.options.writes or not each.event]
    document = openapi_document(offered, needs_token=backend.options.tokens is not None)

    async def openapi(request: web.Request) -> web.Response:
        read_query(request, NoQuery)
        return reply(document)

    router.add_get(f"{PREFIX}/openapi.json", openapi, name="openapi")
    for operation in OPERATIONS:
        # The router's own pattern would refuse braces in a name.
        path = PREFIX + operation.path.replace("}", ":[^/]+}")
        route = router.add_route(operation.method, path, _handler(operation, backend), name=operation.name)
        if operation.method == "GET" and isinstance(route.resource, web.Resource):
            route.resource.add_route("HEAD", route.handler)
