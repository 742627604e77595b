"""The choice of kind and size, with the training replaced by scores that the test sets."""

import numpy as np
import pytest
from fit_support import fitter_for

from qsclearn import example, simulate
from qsclearn.fitting import memoryless, selection
from qsclearn.fitting.candidate import Fitted

RECORD = simulate(example("binary-symmetric"), 100_000, seed=0)


def choose(levels, record=RECORD, noise=1e-3, **settings):
    """A model's mean score is its entry in `levels`, or 0. Gives the chosen, tried and refined ones."""
    fitter, tried, again = fitter_for(record, **settings), [], []

    def fit(family, size, smaller, budget):
        tried.append(name := f"{family.name[0]}{size}")
        spread = noise * np.random.default_rng(len(tried)).normal(size=len(fitter.data.parts.validation))
        channel = fitter.channel(family, size)
        return Fitted(name, channel, channel, levels.get(name, 0) + spread - spread.mean())

    fitter.fit, fitter.through_layer = fit, lambda fitted: None
    fitter.search_again = lambda fitted: again.append(fitted.name)
    return selection.choose_model(fitter)[0].name, " ".join(tried), again


def test_two_sizes_that_gain_nothing_end_a_family():
    assert choose({})[:2] == ("c1", "c1 c2 c3 q2 q3")


def test_one_size_that_gains_nothing_does_not():
    assert choose({"c2": 0.1, "c3": 0.1, "c4": 0.2})[:2] == ("c4", "c1 c2 c3 c4 c8 c16 q2 q3")


@pytest.mark.parametrize(
    ("lead", "noise", "chosen"), [(0.002, 1e-3, "c3"), (0.002, 0.3, "c2"), (1e-4, 1e-6, "c2")]
)
def test_a_larger_model_must_lead_by_its_error_and_by_two_bits(lead, noise, chosen):
    assert choose({"c2": 0.1, "c3": 0.1 + lead}, noise=noise)[0] == chosen


def test_a_qubit_counts_as_four_states_and_loses_a_tie():
    assert choose({"c2": 0.1, "c3": 0.15, "c4": 0.2, "q2": 0.2})[0] == "c4"
    assert choose({"c2": 0.1, "c3": 0.15, "c4": 0.18, "c8": 0.2, "q2": 0.2})[0] == "q2"


@pytest.mark.parametrize(("lead", "tries"), [(0.01, True), (0.001, False)])
def test_the_slowest_size_needs_a_clear_leader_before_it(lead, tries):
    _, tried, again = choose({"q2": 0.1, "q3": 0.2, "q4": 0.2 + lead})
    assert tried.endswith("q4 q6" if tries else "q4") and again == ["q3", "q4"]


def test_a_short_record_gets_no_more_parameters_than_it_can_fix():
    rising = {f"{kind}{size}": size / 10 for kind in "cq" for size in range(33)}
    assert choose(rising, simulate(example("binary-symmetric"), 700, seed=0))[1] == "c1 c2 c3 c4 q2"


@pytest.mark.parametrize(
    ("settings", "tried"),
    [
        ({"size": 4}, "c4 q4"),
        ({"size": 8}, "c8"),
        ({"model": "quantum"}, "q1 q2 q3"),
        ({"optimizer": "em"}, "c1 c2 c3"),
        ({"subject_to": "unital", "size": 2}, "q2"),
    ],
)
def test_settings_narrow_the_candidates(settings, tried):
    assert choose({}, **settings)[1] == tried


def test_the_memoryless_model_is_the_table_of_frequencies():
    law = memoryless.counted(fitter_for(RECORD)).law().detach()[..., 0, 0]
    x, y = RECORD.x[:70_000], RECORD.y[:70_000]
    assert law[0, 1] == pytest.approx(y[x == 0].mean(), abs=1e-4)
