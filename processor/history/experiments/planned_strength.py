"""The results by which a table of planned experiments could have been sorted."""

import msgspec

from processor.common.errors import Refusal
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.result_source import ResultSource, SortKey
from processor.inference.analysis import Analysis, analyse
from processor.inference.pairs import pairs_of
from processor.inference.plan import check_plan
from processor.inference.results import Results
from processor.procedures.inputs import Design


def sort_keys_for(source: ResultSource, p_values: list[float | None]) -> dict[str, SortKey]:
    """`p_values` are the file's own, by row, if it has any."""

    analyses: dict[int, Analysis | None] = {}  # By the first row. Two keys ask about the same few experiments.

    def analysis_of(experiment: TableExperiment) -> Analysis | None:
        if experiment.places[0] not in analyses:
            analyses[experiment.places[0]] = analysed(experiment)
        return analyses[experiment.places[0]]

    def analysed(experiment: TableExperiment) -> Analysis | None:
        """None if it has no results, or bad ones, which are named later."""
        try:
            plan = msgspec.convert(source.plan(experiment), Design).plan()
            check_plan(plan)
            results = msgspec.convert((source.result(experiment) or {})["results"], Results)
            return analyse(plan, pairs_of(plan, results))
        except (KeyError, Refusal, msgspec.ValidationError):
            return None

    def least_in_the_file(experiment: TableExperiment) -> float | None:
        return min((p for place in experiment.places if (p := p_values[place]) is not None), default=None)

    def p_value(experiment: TableExperiment) -> float | None:
        analysis = analysis_of(experiment)
        return analysis.p_value if analysis else None

    def strength(experiment: TableExperiment) -> float | None:
        """Half of the least two-sided p-value, by which a platform would sort."""
        analysis = analysis_of(experiment)
        return min(min(each.p_value, 1 - each.p_value) for each in analysis.comparisons) if analysis else None

    worked_out: dict[str, SortKey] = {"results": p_value, "results' strength": strength}
    return ({"p-values": least_in_the_file} if p_values else {}) | worked_out
