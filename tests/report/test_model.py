"""The report's section on the model, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report_support import axis

from qsclearn import FiniteStateChannel, Record, example, plots, states
from qsclearn.fitting.result import FitResult
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.standins import StandIn
from qsclearn.report import digits, model, statistics
from qsclearn.report.canvas import REASONS
from qsclearn.report.settling import Settling


def result_of(channel, lengths):
    """With a training part four times as long as the test part, and no training."""
    test = StandIn.of(channel).draw(np.array(lengths), np.random.default_rng(0))
    choices = channel.kind, channel.size, 0, "likelihood", True, 4 * test.uses, 1, test.uses, None, (), ()
    return FitResult(*[Estimate(0.4, 0.01)] * 4, *choices, channel, channel, (), {}, None, test)


def decaying(stay):
    """It begins in the state 1, gives its state as the output, and falls to 0 for good."""
    law = np.array([[1, 1 - stay], [0, stay]]) * np.eye(2)[:, None, :]
    return FiniteStateChannel.from_law(law[None], [0, 1])


def sheets(result):
    return {part.title: part for part in model.section(result)[2] if hasattr(part, "rows")}


def test_digits():
    rough = [digits.rough(value) for value in (0.0349, 0.096, 0.5, 0.9951, 0.0004, 1 - 1e-5, -1e-17)]
    assert rough == ["0.03", "0.1", "0.5", "0.995", "~0", "~1", "~0"]
    errors = [digits.with_error(Estimate(0.123456, error)) for error in (0.0042, 0.0014, 0.12)]
    assert errors == ["0.123 ± 0.004", "0.1235 ± 0.0014", "0.12 ± 0.12"]
    alone = [digits.supported(Estimate(0.123456, error)) for error in (0.0042, 0.012, 0, np.inf)]
    assert alone == ["0.123", "0.12", "0.12", "0.12"]


@given(st.floats(0.01, 1e6))
def test_one_significant_digit(value):
    text = digits.significant(value, 1).replace(",", "")
    assert len(text.replace(".", "").strip("0")) == 1 and 2 / 3 <= float(text) / value <= 4 / 3 + 1e-9


def test_steady_chances_and_their_errors_are_gilbert_elliotts():
    channel = example("gilbert-elliott", p_good=0.0, p_bad=1.0, good_to_bad=0.02, bad_to_good=0.08)
    settling = Settling(result_of(channel, [40_000]))
    (found, _), error = settling.chances()["Steady"].values(), np.sqrt(0.16 * (1.9 / 0.1 + 1) / 40_000)
    assert settling.states()["Steady"] == pytest.approx([0.8, 0.2]) and found.model.value == pytest.approx(
        0.2
    )
    assert (found.measured.stderr, found.model.stderr) == pytest.approx((error, error / 2), rel=0.3)


def test_shots_show_their_first_and_last_use_and_a_steady_state_only_if_they_reach_it():
    slow, quick = (sheets(result_of(decaying(stay), [5] * 400)) for stay in (0.9, 0.2))
    (row,) = slow["Chances of the outputs"].rows
    assert (row[1], row[3]) == ("1.0000", f"{0.9**4:.2f}") and " ± 0.0" in row[4]
    assert slow["Steady and initial state"].rows == [["state 0", "~0", "0.3"], ["state 1", "~1", "0.7"]]
    assert "Steady" not in slow["Steady and initial state"].header
    assert quick["Steady and initial state"].header[1:] == ["Initial", "Steady"]


def test_the_models_band_is_the_error_of_a_correlation_in_the_training_part():
    result = result_of(example("binary-symmetric", p=0.3), [2000])
    found = statistics.autocorrelation(statistics.events(result.channel, result.test_part))
    low, high = found.band(result.n_train)
    assert np.mean(high - low) / 2 == pytest.approx(2 / np.sqrt(result.n_train), rel=0.15)


def test_a_fitted_time_scale_has_one_digit_and_ends_with_the_shots():
    def names(stay, length):
        ax = plots.time_scales(result_of(decaying(stay), [length] * 20), axis())
        return REASONS.get(ax) or ([tick.get_text() for tick in ax.get_yticklabels()], ax.get_xlim()[1])

    assert names(0.93, 20) == (["about 10 uses"], 20)
    assert names(0.94, 18) == (["about 18 uses"], 18)  # it is 16, and 20 would outlast the shots
    assert names(0.99, 20) == (["longer than the data show"], 20)
    assert "too short" in names(0.5, 2)


def test_the_trajectory_shows_the_states_around_a_burst():
    channel = example("gilbert-elliott")
    result, y = result_of(channel, [1000]), np.zeros(1000, np.uint8)
    y[600:610] = 1
    ax = plots.trajectory(replace(result, test_part=replace(result.test_part, x=0 * y, y=y)), axis())
    (marks,) = (line.get_xdata() for line in ax.lines)
    first, good = 600 - (marks[0] - 1), ax.patches[0].get_data().values
    assert len(marks) == 10 and good == pytest.approx(
        states(channel, Record(0 * y, y))[first : first + 120, 0]
    )
