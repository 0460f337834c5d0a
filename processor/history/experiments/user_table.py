"""A table with a row for each user, as one with a row for each arm."""

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.header_names import FINISH_FIELDS, NAME, column_flag, headers_in
from processor.history.columns.layout import Layout, layout_of
from processor.history.columns.measures import Measure
from processor.history.columns.table import Table
from processor.history.columns.user_values import UserMetric, check_user_metrics, find_user_metrics
from processor.history.experiments.user_totals import UserTotals, sums_of
from processor.history.read_options import ReadOptions


def _layout_for_users(table: Table, metrics: list[UserMetric], options: ReadOptions) -> Layout:
    layout = layout_of(table, options)
    values = {place for metric in metrics for place in metric.places.values()}
    columns = {
        field: place
        for field, place in layout.columns.items()
        if field not in (*FINISH_FIELDS, "period") and place not in values
    }
    if (names := columns.pop(NAME, None)) is not None:
        columns.setdefault("experiment_id", names)
    if "variant" not in columns:
        every = quoted(", ".join(table.header), width=300)
        raise FdrstreamError(f"no column says which arm a user is in; pass --column variant=HEADER with one of {every}")
    return layout._replace(columns=columns)


def _without_varying(table: Table, layout: Layout, totals: UserTotals, options: ReadOptions) -> Layout:
    """A column that differs from user to user is the user's, and not the experiment's."""
    for each in headers_in(table.header, options):
        if each.is_chosen and (row := totals.varying.get(each.place)):
            problem = (
                f"row {row}: {quoted(each.text)} differs between the users of one arm, so it cannot be {each.name}"
            )
            raise FdrstreamError(f"{problem}; name another column, or none with {column_flag(each.name, '')}")
    for arm in totals.arms.values():
        for place in totals.varying:
            arm.first.cells[place] = ""
    return layout._replace(
        columns={field: place for field, place in layout.columns.items() if place not in totals.varying},
        labels={label: place for label, place in layout.labels.items() if place not in totals.varying},
    )


def total_users(table: Table, options: ReadOptions) -> tuple[Table, Layout, int]:
    """Each arm's first row, with its totals in new columns. The number is that of the rows that were totalled."""
    metrics = find_user_metrics(table.header, options)
    check_user_metrics(table.header, metrics, options)
    layout = _layout_for_users(table, metrics, options)
    totals = UserTotals(table, layout, metrics, options)
    totals.add_all()
    layout = _without_varying(table, layout, totals, options)
    arms = list(totals.arms.values())
    if arms and all(arm.count <= 1 for arm in arms) and layout.measures:
        raise FdrstreamError("each arm has one row, so the rows are totals and not users; leave out --rows per-user")
    header = [*table.header, ""]
    count_place = len(table.header)
    for arm in arms:
        arm.first.cells.append(str(arm.count))
    chosen = {each.place for each in headers_in(table.header, options) if each.is_chosen}
    measures = []
    for turn, metric in enumerate(metrics):
        source = metric.places["value"]
        roles = {"conversions": "sum"} if totals.is_a_rate(metric) else {role: role for role in sums_of(metric)}
        places = {role: place for place, role in enumerate(roles, len(header))}
        header += [table.header[source]] * len(roles)
        for arm in arms:  # With an exponent, a number reads the same under either decimal mark.
            arm.first.cells.extend(f"{arm.sums[turn][name].value:.17e}" for name in roles.values())
        flagged = frozenset(roles if source in chosen else ())
        measures.append(Measure(arm=None, metric=metric.name, places=places | {"count": count_place}, chosen=flagged))
    descriptions = dict.fromkeys(range(count_place, len(header)), "") | _descriptions(layout, metrics, totals)
    rows = [arm.first for arm in arms]
    return (
        table._replace(header=header, rows=rows, more=()),
        layout._replace(measures=measures, descriptions=descriptions, decimal_mark=totals.mark),
        sum(arm.count for arm in arms),
    )


def _descriptions(layout: Layout, metrics: list[UserMetric], totals: UserTotals) -> dict[int, str]:
    described = {layout.columns["user"]: "user"} if "user" in layout.columns else {}
    for metric in metrics:
        for role, place in metric.places.items():
            use = (
                "whether a user converted" if totals.is_a_rate(metric) else "_".join(filter(None, (metric.name, role)))
            )
            described[place] = f"{described[place]} and {use}" if place in described else use
    return described
