"""Tables of counts, means and comparisons become planned experiments, however they are saved."""

import pytest

from processor.common.errors import FdrstreamError
from tests.support.engine import decisions, play
from tests.support.tables import SAVES, compared, compared_rates, rows_of, tail

LONG = """experiment,start,end,variant,metric,users,conversions
café,2025-05-02,2025-05-16,control,order,30000,3000
café,2025-05-02,2025-05-16,red,order,30000,3310
café,2025-05-02,2025-05-16,loud,order,30000,3600
café,2025-05-02,2025-05-16,control,return,30000,300
café,2025-05-02,2025-05-16,red,return,30000,305
café,2025-05-02,2025-05-16,loud,return,30000,400
popup,2025-05-05,2025-05-19,control,order,30000,3400
popup,2025-05-05,2025-05-19,shown,order,30000,3000
popup,2025-05-05,2025-05-19,control,return,30000,300
popup,2025-05-05,2025-05-19,shown,return,30000,290
"""
GUARDED = {"goals": {"order": "increase"}, "guardrails": {"return": "decrease"}}
UP = {"goals": {"": "increase"}}


RATES = compared_rates(3000, 3310, users=30000)
MEANS = compared(0.5, [16, 25], users=2500)
# Each has its flags, and then café's winner, effect and p-value. popup loses in all of them.
SHAPES = {
    "long counts": (LONG, GUARDED, "red", 310 / 30000, 2 * RATES),
    "a column for each metric": (
        "test_name,start,arm,visitors,order_conversions,return_conversions\ncafé,2025-05-14,control,30000,3000,300\n"
        "café,2025-05-14,red,30000,3310,305\npopup,2025-05-15,control,30000,3400,300\n"
        "popup,2025-05-15,shown,30000,3000,290\n",
        *(GUARDED, "red", 310 / 30000, RATES),
    ),
    "wide counts": (
        "id,control_users,control_conversions,variant_users,variant_conversions\n"
        "café,30000,3000,30000,3310\npopup,30000,3400,30000,3000\n",
        *(UP, "variant", 310 / 30000, RATES),
    ),
    "wide letters": (
        "id,n_a,n_b,n_c,conversions_a,conversions_b,conversions_c\n"
        "café,30000,30000,30000,3000,3010,3310\npopup,30000,30000,30000,3400,3000,3000\n",
        *(UP | {"controls": ("A",)}, "c", 310 / 30000, 2 * RATES),
    ),
    "long means": (
        "experiment_id,group,is_control,n,mean,std_dev\ncafé,old,true,2500,10.25,4.0\ncafé,new,false,2500,10.75,5.0\n"
        "popup,old,true,2500,10.5,4.0\npopup,new,false,2500,9.5,4.5\n",
        *(UP, "new", 0.5, MEANS),
    ),
    "wide means, less is better": (
        "id,control_n,control_mean,control_variance,treatment_n,treatment_mean,treatment_variance\n"
        "café,2500,10.75,16.0,2500,10.25,25.0\npopup,2500,9.5,16.5,2500,10.5,16.5\n",
        *({"goals": {"": "decrease"}}, "treatment", -0.5, MEANS),
    ),
    "two-sided p-values": (
        "id,effect,p_value\ncafé,0.25,0.0004\npopup,-0.75,0.0001\n",
        *(UP, "treatment", 0.25, 0.0002),
    ),
    "estimates": ("id,effect,se\ncafé,0.5,0.125\npopup,-0.75,0.125\n", UP, "treatment", 0.5, tail(4)),
    "rows for the control": (
        "id,metric,variation,effect,p_value\ncafé,order,Control,,\ncafé,order,Short,0.25,0.0004\n"
        "café,visit,Control,,\ncafé,visit,Short,0.125,0.5\npopup,order,Control,,\npopup,order,Long,-0.5,0.0001\n",
        *(UP, "Short", 0.25, 0.0004),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_formulas_result_however_it_is_saved(read, shape):
    text, flags, winner, effect, p_value = SHAPES[shape]
    events = read(text, **flags)
    won, lost = decisions(play(events))
    assert (won.experiment_id, won.winner, won.effect) == ("café", winner, pytest.approx(effect))
    assert won.p_value == pytest.approx(p_value, rel=1e-9)
    assert (lost.outcome, lost.winner) == ("no-discovery", None)
    for name, save in SAVES.items():
        assert read(save(rows_of(text)), name="export", **flags) == events, name


def test_the_order_of_an_experiments_rows_changes_nothing(read):
    header, *rows = LONG.splitlines()
    assert read("\n".join([header, *rows[::-1]]), **GUARDED) == read(LONG, **GUARDED)


def test_with_no_goal_every_metric_is_one_and_it_warns(read):
    assert read(LONG)[0]["goals"] == {"order": "increase", "return": "increase"}
    assert read.warned("every metric is a goal to increase", "--goal")
    start = read(LONG, goals={"ORDER": "increase"})[0]
    assert (list(start["goals"]), start.get("guardrails"), read.warnings) == (["ORDER"], None, [])


def test_a_running_test_has_the_plan_that_it_will_have_at_its_end(read):
    running = LONG.replace("2025-05-19", "").replace("30000,3400", ",")
    assert read(running, **GUARDED) == read(LONG, **GUARDED)[:-1]


def test_a_variant_with_no_numbers_cannot_win_and_is_still_paid_for(read):
    won, _ = decisions(play(read(LONG.replace("30000,3600", ","), **GUARDED)))
    assert (won.winner, won.p_value) == ("red", pytest.approx(2 * RATES))
    assert read.warned("row 2", "cannot win")


@pytest.mark.parametrize(
    ("content", "flags", "phrases"),
    [
        (LONG.replace("control", "blue"), GUARDED, ("row 2", "--control blue")),
        (LONG, {"goals": {"orders!x": "increase"}}, ("--goal", "'order', 'return'")),
        (LONG, GUARDED | {"controls": ("nobody",)}, ("--control", "red")),
        (LONG, {"goals": {"order": "increase"}, "guardrails": {"order": "increase"}}, ("twice",)),
        (LONG.replace("30000,3310", "3000,3310"), GUARDED, ("row 2", "'red' on 'order'", "conversions")),
        (LONG.replace("metric", "colour"), {}, ("rows 2 and 5", "--column metric=colour")),
        (LONG.replace("red,return", "Red,return"), GUARDED, ("row 2", "'red' and 'Red'")),
        ("id,p\na,0.1\n", UP, ("--column effect=",)),
    ],
)
def test_what_is_unclear_is_named(read, content, flags, phrases):
    with pytest.raises(FdrstreamError) as error:
        read(content, **flags)
    assert all(phrase in str(error.value) for phrase in phrases), error.value
