"""Experiments, newest first. The address holds the filters."""

from typing import Final

from processor.gateway.model.experiment_queries import Place, StatePage, newest
from processor.gateway.pages.base import Page, address
from processor.gateway.pages.filter_form import OUTCOMES, read_filters
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in

_SHOWN: Final = 50


def listing_page(call: Call) -> Page:
    form = read_filters(call)
    cursor = call.request.query.get("cursor")
    after = Place(*place_in(cursor, tuple[Integer, str, Integer])) if cursor else None
    found = StatePage([], None) if form.errors else newest(call.backend.model, form.selection, after, limit=_SHOWN)
    values = {
        "form": form,
        "outcomes": OUTCOMES,
        "states": found.states,
        "older": address("experiments", **form.given, cursor=cursor_for(found.next_after))
        if found.next_after
        else None,
        "newest": address("experiments", **form.given) if after else None,
        "csv": address("v1/experiments", format="csv", **form.api_query),
    }
    return Page("experiments", values)
