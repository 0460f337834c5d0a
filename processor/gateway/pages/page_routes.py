"""Puts the pages behind their addresses, and asks a browser for its token."""

from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, Final
from urllib.parse import parse_qs

from aiohttp import web

from processor.common.html_templates import templates_in
from processor.gateway.backend import Backend
from processor.gateway.identity import Caller, identify
from processor.gateway.middleware import PAGE, Handler
from processor.gateway.pages.attention import attention_page
from processor.gateway.pages.base import Page, address, filled
from processor.gateway.pages.commands import curl
from processor.gateway.pages.experiment import experiment_page
from processor.gateway.pages.impact_page import impact_page
from processor.gateway.pages.listing import listing_page
from processor.gateway.pages.notices import input_if_text, notices_page
from processor.gateway.pages.planner import planner_page
from processor.gateway.pages.programme import programme_page, stream_page
from processor.gateway.pages.status import signs_of
from processor.gateway.pages.trend import sparkline
from processor.gateway.problems import Problem
from processor.gateway.sessions import Sessions
from processor.gateway.v1.calls import Call, read_within_limits
from processor.gateway.v1.totals import has_no_control
from processor.outcomes import figures
from processor.outcomes.causes import is_mended_by_a_later_look
from processor.outcomes.correction_wording import what_it_did
from processor.outcomes.names import Names
from processor.outcomes.readings import kind_of
from processor.outcomes.remedies import problem_in, remedy_for
from processor.outcomes.running_wording import ADVICE_BADGES, percent_reached
from processor.outcomes.usual_test import is_near_miss, usual_p_value
from processor.outcomes.wording import BADGES

_GATEWAY: Final = Path(__file__).parent.parent
_PAGES: Final = {
    "": programme_page,
    "stream": stream_page,
    "experiments": listing_page,
    "experiment": experiment_page,
    "impact": impact_page,
    "attention": attention_page,
    "notices": notices_page,
    "planner": planner_page,
}
_FILTERS: Final[dict[str, Callable[..., Any]]] = {
    "figure": figures.figure,
    "signed": figures.signed,
    "percent": figures.percent,
    "reached": percent_reached,
    "moment": figures.moment,
    "day": figures.day,
    "names": Names,
    "kind": kind_of,
    "near_miss": is_near_miss,
    "usual_p_value": usual_p_value,
    "sparkline": sparkline,
    "lift": figures.lift,
    "large_count": figures.large_count,
    "problem": problem_in,
    "mended_by_a_look": is_mended_by_a_later_look,
    "remedy": remedy_for,
    "input": input_if_text,
    "what_it_did": what_it_did,
    "has_no_control": has_no_control,
}
_TEMPLATES: Final = templates_in(_GATEWAY / "templates", _FILTERS)
_TEMPLATES.globals.update(address=address, badges=BADGES, advice_badges=ADVICE_BADGES)


def _response(page: Page, call: Call | None = None, caller: Caller | None = None) -> web.Response:
    """Without a call, nothing is known of who asks, and so nothing is told."""
    typed = filled(call.request.query) if call else {}
    team = {name: typed[name] for name in ("label", "value") if "label" in typed and "value" in typed}
    html = _TEMPLATES.get_template(f"{page.template}.html").render(
        page.values,
        template=page.template,
        signs=signs_of(call.backend, call.rights.read) if call else [],
        sees_all=bool(call and call.sees_all),
        caller=caller,
        typed=typed,
        team=team,
        writes=bool(call and call.backend.options.writes),
        curl=call and partial(curl, call),
    )
    headers = {"WWW-Authenticate": "Bearer"} if page.status == HTTPStatus.UNAUTHORIZED else None
    return web.Response(text=html, status=page.status, content_type="text/html", headers=headers)


def _problem_page(problem: Problem, request: web.Request) -> Page:
    if problem.status == HTTPStatus.UNAUTHORIZED:
        return Page("sign-in", {"was_wrong": request.method == "POST" or "token" in request.query}, problem.status)
    return Page("problem", {"title": HTTPStatus(problem.status).phrase, "detail": problem.detail}, problem.status)


async def _sign_in(request: web.Request, backend: Backend, name: str) -> web.Response | None:
    """Begins a session for a token from the form or the address."""
    tokens = backend.options.tokens
    if not (tokens and backend.sessions):
        return None
    token = request.query.get("token", "")
    if request.method == "POST":
        form = parse_qs((await read_within_limits(request)).decode(errors="replace"))
        token = form.get("token", [""])[0].strip()
    tokens.refresh()
    if not (known := tokens.find(token)):
        return None
    rest = {key: value.encode(errors="replace") for key, value in request.query.items() if key != "token"}
    redirect = web.Response(status=303, headers={"Location": address(name or "./", **rest)})
    backend.sessions.begin(request, redirect, known)
    return redirect


def _handler(name: str, build: Callable[[Call], Page], backend: Backend) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        call = None
        caller = None
        try:
            if (redirect := await _sign_in(request, backend, name)) is not None:
                return redirect
            caller = identify(request, backend)
            call = known = Call(request, backend, caller.rights)
            await backend.catch_up()
            return await backend.query(lambda: _response(build(known), known, caller))
        except Problem as problem:
            return _response(_problem_page(problem, request), call, caller)

    return handle


async def _sign_out(sessions: Sessions, request: web.Request) -> web.Response:
    redirect = web.Response(status=303, headers={"Location": "./"})
    sessions.end(request, redirect)
    return redirect


def add_pages(router: web.UrlDispatcher, backend: Backend) -> None:
    router.add_static("/static", _GATEWAY / "static", name="static")
    if backend.sessions:
        router.add_post("/sign-out", partial(_sign_out, backend.sessions), name=f"{PAGE}-sign-out")
    for name, build in _PAGES.items():
        resource = router.add_resource(f"/{name}", name=f"{PAGE}-{name}" if name else PAGE)
        handler = _handler(name, build, backend)
        for method in ("GET", "HEAD", "POST") if backend.options.tokens else ("GET", "HEAD"):
            resource.add_route(method, handler)
