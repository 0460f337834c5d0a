"""Different numbers and different names never read the same."""

import random

from processor.gateway.pages.effects import panels_of
from processor.outcomes.figures import figure, side_by_side, signed_range
from processor.outcomes.names import Names, short_names
from tests.support.plans import ONE_GOAL, experiment, two_arms
from tests.support.recorded import state_after


def test_numbers():
    assert side_by_side(0.0013401, 0.00134) == ("0.0013401", "0.00134")
    assert [figure(each) for each in (4.863e-5, 1e-9, -1234.5, 0)] == ["0.0000486", "1e−09", "−1,230", "0"]
    assert signed_range(1234.1, 1234.6) == "+1,234.1 to +1,234.6"


def shown_means(results):
    (panel,) = panels_of(state_after(experiment(ONE_GOAL, results)))
    arms = panel.effects[0].arms
    return panel.shown_mean(arms.control.mean), panel.shown_mean(arms.treatment.mean)


def test_an_arms_value_has_the_digits_that_show_the_difference():
    means = [
        {"variant": variant, "count": 5000, "mean": mean, "variance": 1e6}
        for variant, mean in (("control", 12_345.67), ("treatment", 12_399))
    ]
    assert shown_means(means) == ("12,346", "12,399")
    assert shown_means(two_arms(19_990, 19_996)) == ("99.95%", "99.98%")
    assert shown_means(two_arms(19_999, 19_999)) == ("99.995%", "99.995%")
    assert shown_means(two_arms(2000, 2400)) == ("10%", "12%")


def test_names():
    assert Names({"variant.a": "New", "variant.b": "New"}).variant("b") == "New (b)"
    sticky = ["Sticky checkout button, blue", "Sticky checkout button, green", "Plain"]
    assert short_names(sticky, most=18) == ["Sticky…blue", "Sticky…green", "Plain"]


def test_short_names_always_differ():
    drawn = random.Random(1)
    for _ in range(2000):
        names = list({"".join(drawn.choices(["a" * 9, "b", " ", "…"], k=drawn.randint(1, 8))) for _ in range(4)})
        short = short_names(names, most=18)
        assert len(set(short)) == len(names) and max(map(len, short)) <= 18 + len("1. ")
