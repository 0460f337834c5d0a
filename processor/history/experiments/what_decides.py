"""Whether a table is decided on its own statistics, on its comparisons, or on each arm's numbers."""

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.arm_names import controls_in
from processor.history.columns.cells import Cells
from processor.history.columns.header_advice import lacking_role
from processor.history.columns.header_names import STATISTICS
from processor.history.columns.measures import roles_among
from processor.history.experiments.grouping import TableExperiment
from processor.history.read_options import ReadOptions


def is_planned(cells: Cells, experiments: list[TableExperiment], options: ReadOptions) -> bool:
    """A table with a p-value for each experiment is taken at its word, unless a flag asks for more."""
    if options.asks_for_plans or not cells.measures:
        return options.asks_for_plans
    has_statistic = any(field in cells.columns for field in STATISTICS if field != "standard_error")
    has_arm_rows = cells.measures[0].arm is None and "variant" in cells.columns
    if not has_statistic or cells.was_chosen("p_value"):
        return not has_statistic
    if any(each.chosen - {"standard_error"} for each in cells.measures):
        return True
    is_grouped = any(len(each.places) > 1 for each in experiments)
    return has_arm_rows and is_grouped and bool(controls_in(cells.rows, cells.columns, options))


def has_counts(cells: Cells, options: ReadOptions) -> bool:
    """Whether each arm's own numbers decide, and not its comparison with the control."""
    if not cells.measures or cells.was_chosen("p_value"):
        return False
    if any(each.chosen - {"count", "standard_error"} for each in cells.measures):
        return True
    if cells.was_chosen("effect") and cells.was_chosen("standard_error"):
        return False
    has_comparisons = "p_value" in cells.columns or {"effect", "standard_error"} <= cells.columns.keys()
    return (
        not has_comparisons
        or cells.measures[0].arm is not None
        or bool(controls_in(cells.rows, cells.columns, options))
    )


def check_flagged_numbers(cells: Cells, options: ReadOptions) -> None:
    """A column that a flag names must not lose to others, for want of the rest of its form."""
    read = {place for each in cells.measures for place in each.places.values()}
    claims = roles_among(cells.header, options)
    for claim in (each for each in claims if each.is_chosen and each.place not in read):
        could_be_the_effects = claim.role == "standard_error" and ("effect" in cells.columns or not cells.measures)
        is_left_out = any(claim.metric[:1] == (arm,) for arm in cells.left_out_arms)
        if not (claim.role == "count" or could_be_the_effects or is_left_out):
            beside = [claim, *(each for each in claims if each.metric == claim.metric)]
            no_count = (
                f"{quoted(cells.header[claim.place])} needs its arm's users; name them with --column count=HEADER"
            )
            raise FdrstreamError(lacking_role(cells.header, beside) or no_count)
