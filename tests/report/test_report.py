import base64
import io
import itertools
import logging
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Record, Source, example, plots
from qsclearn.channels.base import source_of
from qsclearn.fitting.result import Candidate, Curves, FitResult
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.standins import StandIn
from qsclearn.records.coding import Alphabet, Coding
from qsclearn.records.symbols import Symbols
from qsclearn.report import statistics
from qsclearn.report.page import write_report
from qsclearn.summaries import Remarks, Row, Table

CHECKS = plots.calibration, plots.autocorrelation, plots.burst_lengths
CURVES = Curves(
    {"likelihood": [[[0, -1.0], [10, -0.6]], [[0, -0.9], [10, -0.55], [20, -0.5]]]},
    [("likelihood", "likelihood", [[10, -0.49, -0.52], [20, -0.48, -0.53]])],
)


def axis():
    return Figure().add_subplot()


def bursty(**changes):
    return example("gilbert-elliott", **{"good_to_bad": 0.02, "bad_to_good": 0.1, **changes})


def simulated(channel, lengths, seed=0):
    return StandIn(channel, source_of(channel, None)).draw(np.array(lengths), np.random.default_rng(seed))


def result_of(channel, test, **changes):
    """A result with these parts, and no training."""
    score = Estimate(0.4321, 0.01)
    tried = Candidate(channel.kind, channel.size, 12, score, True, True, CURVES)
    figures = score, Estimate(-0.5, 0.02), Estimate(0.3456, 0.01), Estimate(-0.6, 0.02)
    choices = channel.kind, channel.size, 0, "lower-bound", True, 7000, 1000, test.uses, None, (), ()
    return replace(FitResult(*figures, *choices, channel, channel, (tried,), {}, None, test), **changes)


def points(ax, *names):
    found = [line.get_xydata() for line in ax.lines if line.get_label() in names]
    return np.array(sorted(map(tuple, np.concatenate(found)))) if found else np.zeros((0, 2))


def observed(ax):
    return points(ax, "observed", "outside the range")


def words(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def split(symbols):
    return zip(*(np.split(column, symbols.offsets[1:-1]) for column in (symbols.x, symbols.y)), strict=True)


class Page(HTMLParser):
    def __init__(self, result, folder, title="run.csv"):
        super().__init__()
        self.tags, self.text, self.pictures, self.path = set(), "", {}, folder / "report.html"
        write_report(result, self.path, title)
        self.feed(self.path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            kind, _, content = dict(attributes)["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[dict(attributes)["alt"]] = ElementTree.fromstring(base64.b64decode(content))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out = tmp_path_factory.mktemp("fit") / "run"
    record = qsclearn.simulate(bursty(), 6000, seed=0)
    return qsclearn.fit(record, model="classical", size=2, delay=0, starts=2, out=out, progress=False)


@given(st.integers(0, 1000), st.lists(st.integers(2, 300), min_size=1, max_size=4))
def test_observed_autocorrelation_and_bursts_equal_plain_loops(seed, lengths):
    channel = bursty(p_good=0.1, p_bad=0.5)
    test = simulated(channel, [*lengths, 400], seed)
    test.y[np.random.default_rng(seed).random(len(test)) < 0.1] = 2
    rows = [[None if b == 2 else int(a != b) for a, b in zip(x, y, strict=True)] for x, y in split(test)]
    mean = np.mean([error for row in rows for error in row if error is not None])
    found = statistics.events(channel, test)

    correlation = statistics.autocorrelation(found)
    for lag, value in zip(correlation.at, correlation.observed, strict=True):
        pairs = [pair for row in rows for pair in zip(row, row[lag:], strict=False) if None not in pair]
        assert value == pytest.approx(
            np.mean([(a - mean) * (b - mean) for a, b in pairs]) / mean / (1 - mean)
        )

    runs = [len(list(run)) for row in rows for error, run in itertools.groupby(row) if error]
    counted = statistics.bursts(found)
    assert counted.observed.tolist() == np.histogram(runs, [*counted.at, np.inf])[0].tolist()


def test_predicted_autocorrelation_is_the_gilbert_elliott_closed_form():
    channel = bursty(p_good=0.01, p_bad=0.4)
    found = statistics.autocorrelation(statistics.events(channel, simulated(channel, [40_000])))
    bad = 0.02 / 0.12
    mean = bad * 0.4 + (1 - bad) * 0.01
    exact = bad * (1 - bad) * 0.39**2 / (mean * (1 - mean)) * 0.88**found.at
    assert found.expected == pytest.approx(exact, abs=0.006)


def test_predicted_bursts_are_geometric_even_when_the_record_was_simulated_with_seed_0():
    channel = example("binary-symmetric", p=0.2)
    test = channel.metadata.coding.encode(qsclearn.simulate(channel, 20_000, seed=0))
    found = statistics.bursts(statistics.events(channel, test))
    exact = 20_000 * 0.8**2 * 0.2 ** found.at[:3]
    assert found.expected[:3] == pytest.approx(exact, rel=0.04)
    assert (found.high[:3] - found.low[:3] < 7 * np.sqrt(exact)).all()


def test_calibration_of_counted_sequences_equals_a_plain_filter():
    channel = FiniteStateChannel(3, 4, 2, seed=1)
    rng = np.random.default_rng(0)
    x, y = rng.integers(3, size=300), rng.integers(5, size=300)  # a 4 is a missing output
    test = Symbols(x, y, np.full(100, 3), rng.integers(1, 10**7, 100).astype(float), 3, 4)
    law, offers = channel.law().detach().numpy(), []
    for weight, (inputs, outputs) in zip(test.weights, split(test), strict=True):
        state = np.full(2, 0.5)
        for a, b in zip(inputs, outputs, strict=True):
            chances = (law[a] @ state).sum(1) / state.sum()
            offers += [(chances[c], weight, c == b) for c in np.argsort(chances)[:-1] if b < 4]
            state = (law[a, b] if b < 4 else law[a].sum(0)) @ state
    chance, weight, came = np.array(sorted(offers)).T

    found = statistics.calibration(channel, test)
    # Bins are intervals of probability, so running totals must meet those of the sorted offers.
    ends = np.abs(np.cumsum(weight * chance) - np.cumsum(found.expected)[:, None]).argmin(1)
    assert len(ends) > 5 and ends[-1] == len(chance) - 1
    assert np.cumsum(found.expected) == pytest.approx(np.cumsum(weight * chance)[ends])
    assert np.cumsum(found.observed) == pytest.approx(np.cumsum(weight * came)[ends])
    ax = plots.calibration(result_of(channel, test), axis())
    assert observed(ax)[:, 1] == pytest.approx(found.observed / found.expected)


def test_calibration_range_of_a_symmetric_channel_is_binomial():
    channel = FiniteStateChannel.from_law(0.6 * np.eye(4) + 0.1)
    test = simulated(channel, [1000])
    found = statistics.calibration(channel, test)
    assert found.at == pytest.approx([0.1]) and found.observed == [np.sum(test.x != test.y)]
    assert (*found.low, *found.high) == stats.binom.interval(0.95, 1000, 0.3)


def test_a_true_model_leaves_about_one_point_in_twenty_outside():
    channel, outside = QuantumStateChannel(2, 3, 2, rank=1, seed=0), []
    for seed in range(60):
        test = simulated(channel, [25] * 60, seed)
        events = statistics.events(channel, test)
        three = (
            statistics.calibration(channel, test),
            statistics.autocorrelation(events),
            statistics.bursts(events),
        )
        outside.append([np.mean((c.observed < c.low) | (c.observed > c.high)) for c in three])
    assert ((np.mean(outside, 0) > 0.005) & (np.mean(outside, 0) < 0.09)).all()


@pytest.mark.parametrize("plot", CHECKS)
def test_a_wrong_model_is_marked(plot):
    test = simulated(bursty(p_good=0.01, p_bad=0.4), [20_000])
    ax = plot(result_of(example("binary-symmetric", p=0.05), test), axis())
    assert len(points(ax, "outside the range")) >= len(observed(ax)) / 3 > 0


def test_events_suit_the_alphabet():
    law = np.array([[0.3, 0.3, 0.2, 0.2], [0.05, 0.05, 0.2, 0.7]])
    channel = FiniteStateChannel.from_law(law)
    test = simulated(channel, [2000])
    assert statistics.events(channel, test).table.tolist() == [[0, 0, 1, 1], [1, 1, 1, 0]]
    channel.metadata = replace(channel.metadata, coding=Coding(2, Alphabet((0, 1, 2, 3), (1.0, 2.0, 3.0))))
    assert statistics.events(channel, test).table.tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]


def test_counted_sequences_are_sampled_in_proportion_and_never_expanded():
    y = np.array([0, 0, 0, 1, 1, 1], np.uint8)
    test = Symbols(0 * y, y, np.array([2, 2, 2]), np.array([7e11, 2e11, 1e11]), 1, 2)
    sample = statistics.subsample(test, 20_000)
    assert sample.weights is None and sample.lengths.tolist() == [2] * 10_000
    assert np.bincount(sample.y.reshape(-1, 2).sum(1)) / 10_000 == pytest.approx([0.7, 0.2, 0.1], abs=0.015)


@pytest.mark.parametrize("lengths", [[3001], [7] * 500, [10_000_000], [13] * 100_000])
def test_stretches_of_a_symmetric_channel_follow_their_error_counts(lengths):
    channel = example("binary-symmetric", p=0.1)
    test = simulated(channel, lengths)
    starts, stops, means = statistics.stretches(channel, test, "lower-bound")
    errors = np.array([np.mean(test.x[a:b] != test.y[a:b]) for a, b in zip(starts, stops, strict=True)])
    assert means == pytest.approx(1 + errors * np.log2(0.1) + (1 - errors) * np.log2(0.9))
    assert (stops - starts).sum() <= 1_000_000 and stops[-1] > 0.96 * len(test)
    assert len(lengths) == 1 or not (np.append(starts, stops) % lengths[0]).any()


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


def test_the_page_opens_with_the_bound_and_every_warning(fitted, tmp_path):
    result = replace(fitted, cautions=("It drifts.", "It is short."), notes=("Eight levels.",))
    page = Page(result, tmp_path)
    low, high = result.lower_bound.interval()
    expected = [f"{low:.4f} to {high:.4f}", f"no memory gives {result.memoryless_bound.value:.4f}"]
    expected += [*result.warnings, *result.notes, "classical, size 2", "Autocorrelation"]
    expected += ["Steady and initial state", "The memory along the record", "Time scales", "Calibration"]
    places = [page.text.index(text) for text in expected]
    assert places == sorted(places) and len(page.pictures) == 12
    assert page.path.stat().st_size < 1e6 and not re.search("https?:|url\\(", page.path.read_text("utf-8"))


def test_a_record_with_no_input_opens_with_its_model_and_findings_follow_the_figures(tmp_path):
    channel = FiniteStateChannel.from_law([[0.9, 0.1]])
    blocks = [Table("Own <i>", [Row("drive", " 0.30 +/- 0.01", "free")]), Remarks("Tried", ["more"]), "A\nB"]
    finding = SimpleNamespace(summary=lambda: [*blocks, Table("Empty", []), ""])
    changes = {"lower_bound": None, "refusal": "No input.", "misfit": finding}
    page = Page(result_of(channel, simulated(channel, [1] * 50), **changes), tmp_path)
    expected = ["The model is one with no memory", "No input.", "The fitted model", "Chances of the outputs"]
    expected += ["Figures on the test part", "Own <i>", "0.30 ± 0.01", "Tried", "A\nB", "What was tried"]
    places = [page.text.index(text) for text in expected]
    assert places == sorted(places) and "No bound" not in page.text and "Empty" not in page.text


def test_user_text_stays_text_and_nothing_global_is_touched(tmp_path, recwarn, caplog, capfd):
    labels = ["$\\bad{$", "_<b>&", "中\x07"]
    channel = FiniteStateChannel.from_law([[0.7, 0.2, 0.1]], outputs=labels)
    nasty = "<script>alert(1)</script>"
    result = result_of(channel, simulated(channel, [500]), lower_bound=None, refusal=nasty, notes=(nasty,))
    with caplog.at_level(logging.WARNING), matplotlib.rc_context({"text.usetex": True}):
        page = Page(result, tmp_path, nasty + "\udcff")
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"
    assert not {"script", "b", "a", "link"} & page.tags and page.text.count(nasty) == 4
    assert {"$\\bad{$", "_<b>&", "中\\x07"} <= set(page.pictures["Channel law"].itertext())
    ax = plots.matrices(channel, axis())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_xticklabels()[2].get_text() == "\\u4e2d\\x07"
    assert not recwarn.list and not caplog.records and capfd.readouterr() == ("", "")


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


@pytest.mark.parametrize(
    ("kind", "sizes", "lengths"),
    [
        (FiniteStateChannel, (2, 256, 3), [3000]),
        (FiniteStateChannel, (256, 256, 1), [3000]),
        (FiniteStateChannel, (1, 2, 32), [20] * 100),
        (QuantumStateChannel, (18, 2, 2), [2] * 500),
    ],
)
def test_true_models_of_other_shapes_fit_their_own_records(kind, sizes, lengths):
    channel = kind(*sizes, seed=0)
    with torch.no_grad():
        channel.factor.pow_(3)  # so that the outputs are not all equally likely
    result = result_of(channel, simulated(channel, lengths))
    drawn = [plot(result, axis()) for plot in CHECKS]
    assert all(len(observed(ax)) for ax in drawn)
    assert sum(len(points(ax, "outside the range")) for ax in drawn) <= 5


def test_ten_rows_give_a_page_that_says_what_it_lacks(tmp_path):
    record = Record([0, 1, 1, 0, 1, 0, 0, 0, 1, 1], [0, 1, 1, 0, 0, 0, 0, 1, 1, 1])
    page = Page(qsclearn.fit(record, size=1, progress=False), tmp_path)
    assert "No bound on the information rate" in page.text and "Lower bound" not in page.text
    assert "Only 2 uses can be scored" in page.text and "Calibration: not drawn. Too few" in page.text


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
