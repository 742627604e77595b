"""The plots of a model and of its search, and their refusals."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from report_support import CURVES, axis, bursty, points, result_of, simulated, words

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Source, example, plots
from qsclearn.fitting.result import Candidate
from qsclearn.rates.estimates import Estimate


def test_a_fit_writes_its_report_and_its_stretches_average_to_its_bound(fitted):
    assert f"{fitted.lower_bound.value:.4f} bit per use" in (fitted.out / "report.html").read_text("utf-8")
    stretches = points(plots.along_record(fitted, axis()), "one stretch")
    assert stretches[:, 1].mean() == pytest.approx(fitted.lower_bound.value, abs=1e-12)
    stretches = points(plots.along_record(replace(fitted, lower_bound=None), axis()), "one stretch")
    assert stretches[:, 1].mean() == pytest.approx(fitted.log_likelihood.value, abs=1e-12)


def test_sizes_and_training_curves_show_the_candidates_figures():
    tried = [("classical", 1, 0.1), ("classical", 4, 0.3), ("quantum", 2, 0.31)]
    candidates = [Candidate(k, n, 9, Estimate(v, 0.01), True, n == 2, CURVES) for k, n, v in tried]
    result = result_of(bursty(), simulated(bursty(), [9]), candidates=candidates)
    ax = plots.model_sizes(result, axis())
    drawn = np.concatenate([bars.lines[0].get_xydata() for bars in ax.containers])
    assert drawn.round(2)[:, 1].tolist() == [0.1, 0.3, 0.31] and drawn[:, 0].round().tolist() == [1, 4, 2]
    assert points(ax, "chosen")[0, 1] == 0.31 and "bound" not in ax.get_ylabel()
    ax = plots.training_curves(result, axis())
    assert [line.tolist() for line in ax.collections[0].get_segments()] == CURVES.searches["likelihood"]
    assert points(ax, "validation").tolist() == [[30, -0.52], [40, -0.53]]


def test_the_choi_picture_holds_the_whole_matrices():
    channel = QuantumStateChannel(2, 3, 2, seed=0)
    picture = plots.matrices(channel, axis()).images[0].get_array()
    for x, y in np.ndindex(2, 3):
        tile = np.array(picture[4 * x : 4 * x + 4, 4 * y : 4 * y + 4])
        lower = np.triu(tile, 1).T + 1j * np.tril(tile, -1)
        assert np.allclose(lower + lower.conj().T + np.diag(tile.diagonal()), channel.choi()[x, y].detach())


def test_a_law_with_more_inputs_than_outputs_is_turned_and_says_so():
    law = np.array([[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]])
    ax = plots.matrices(FiniteStateChannel.from_law(law), axis())
    assert np.allclose(ax.images[0].get_array(), law.T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("input", "output")


def test_state_diagram_and_time_scales_match_closed_forms():
    assert words(plots.state_diagram(bursty(), axis())) == "state 0 stays 0.980 0.020 state 1 stays 0.90 0.10"
    (bar,) = plots.time_scales(bursty(), axis()).patches
    assert bar.get_width() == pytest.approx(-1 / np.log(0.88))
    cycle = 0.9 * np.roll(np.eye(3), 1, 0) + 0.1 / 3
    ax = plots.time_scales(FiniteStateChannel.from_law(cycle[None, None]), axis())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [f"{-1 / np.log(0.9):.2f} uses, period 3.0"]
    ax = plots.time_scales(FiniteStateChannel.from_law(np.eye(2)[None, None]), axis())
    assert ax.get_yticklabels()[0].get_text() == "never decays"


@pytest.mark.parametrize(
    ("kind", "inputs", "law", "edges"),
    [
        (FiniteStateChannel, 2, None, {"s": 5, "x": 4, "y": 4}),
        (QuantumStateChannel, 2, None, {"s": 10, "x": 4, "y": 4}),
        (FiniteStateChannel, 1, None, {"s": 5, "y": 4}),
        (FiniteStateChannel, 2, [[0.9, 0.1], [0.2, 0.8]], {"s": 5, "r": 5, "x": 4, "y": 4}),
    ],
)
def test_the_factor_graph_is_normal(kind, inputs, law, edges):
    channel = kind(inputs, 2, 2, seed=0)
    channel.source = law and Source(law)
    ax = plots.factor_graph(channel, 4, axis())
    letters = [line.get_gid()[0] for line in ax.lines]
    assert {letter: letters.count(letter) for letter in letters} == edges
    for line in ax.lines:
        touched = [
            box for box in ax.patches for end in line.get_xydata()[[0, -1]] if box.get_bbox().contains(*end)
        ]
        assert len(set(touched)) == (1 if line.get_gid()[0] == "y" else 2)
    assert ("=" in words(ax)) == (kind is QuantumStateChannel)


@pytest.mark.parametrize(
    ("channel", "lengths", "missing", "plot", "reason"),
    [
        (FiniteStateChannel(2, 1, 1, seed=0), [100], False, plots.calibration, "never changes"),
        (bursty(), [100], True, plots.autocorrelation, "is missing"),
        (bursty(), [1] * 100, False, plots.burst_lengths, "one use long"),
        (bursty(), [2], False, plots.calibration, "Too few"),
        (bursty(), [2], False, plots.along_record, "too short"),
        (example("binary-symmetric", p=0), [100], False, plots.burst_lengths, "0 in 100 uses"),
        (example("binary-symmetric"), [9], False, plots.time_scales, "no memory"),
        (FiniteStateChannel(2, 2, 32, seed=0), [9], False, plots.state_diagram, "too many"),
        (bursty(), [9], False, plots.model_sizes, "Only one"),
    ],
)
def test_a_plot_without_meaning_says_why(channel, lengths, missing, plot, reason):
    test = simulated(channel, lengths)
    ax = plot(result_of(channel, replace(test, y=test.y * 0 + 2) if missing else test), axis())
    assert reason in words(ax) and not ax.has_data()


def test_bad_arguments_are_named(fitted):
    for call, message in [
        (lambda: plots.calibration(bursty(), axis()), "result of qsclearn.fit"),
        (lambda: plots.matrices("model.npz", axis()), "must be a channel"),
        (lambda: plots.matrices(fitted, Figure()), "one Matplotlib axis"),
        (lambda: plots.factor_graph(fitted, 0), "uses must be"),
        (lambda: plots.factor_graph(fitted, 99), "at most 12"),
        (lambda: plots.training_curves(fitted, objective="rate"), "objective must be"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_pyplot_is_loaded_only_for_a_plot_without_an_axis():
    script = """
import sys, matplotlib.figure, qsclearn, qsclearn.report.page
channel = qsclearn.example("gilbert-elliott")
qsclearn.plots.matrices(channel, matplotlib.figure.Figure().add_subplot())
assert not {"matplotlib.pyplot", "lightning"} & set(sys.modules)
matplotlib.use("agg")
assert qsclearn.plots.factor_graph(channel) is sys.modules["matplotlib.pyplot"].gca()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_markov_source_is_drawn_as_its_table():
    best = qsclearn.capacity(example("binary-symmetric", p=0), forbid="11", length=1000, progress=False)
    golden = (5**0.5 - 1) / 2
    drawn = plots.source_table(best, axis()).images[0].get_array()
    assert np.asarray(drawn) == pytest.approx(np.array([[golden, 1 - golden], [1, 0]]), abs=1e-3)
