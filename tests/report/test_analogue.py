import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib import colormaps
from report_support import axis, points
from scipy import signal, stats

from qsclearn import FiniteStateChannel, InputError, example, plots
from qsclearn.channels.base import source_of
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.fitting.result import Candidate, Curves, FitResult
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import terms
from qsclearn.report import residuals, statistics
from qsclearn.report.canvas import REASONS
from qsclearn.report.page import write_report

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TAPS = [0.35, 0.85, 0.4]
NEW = {"constellation", "readout", "impulse_response", "residuals", "residual_autocorrelation"}
CURVES = Curves(
    {"likelihood": [[[0, -1.0], [10, -0.6]]]},
    [("likelihood", "likelihood", [[10, 5.1, 5.0], [20, 5.2, 5.1]])],
)


def link(taps=TAPS, constellation="pam4"):
    return example("gaussian-interference", taps=taps, constellation=constellation, noise=0.1)


def behind_readout(hidden, means, covariance):
    means = torch.tensor(np.array(means, float))
    covariances = torch.tensor(np.array(covariance, float)).repeat(len(means), 1, 1)
    return ReadoutChannel(hidden, Gaussians.of(Standardiser(means.shape[1]), means, covariances, 0.0))


def qubit():
    return behind_readout(example("quantum-gilbert-elliott"), [[0, 1], [1, 0]], [[0.04, 0.01], [0.01, 0.02]])


def result_of(channel, lengths, truth=None, **changes):
    """A result with this channel and no training, on a test part that `truth` gave."""
    truth = truth or channel
    test = StandIn(truth, source_of(truth, None)).draw(np.array(lengths), np.random.default_rng(0))
    score = Estimate(0.4321, 0.01)
    tried = Candidate(channel.kind, channel.size, 12, score, True, True, CURVES)
    choices = channel.kind, channel.size, 0, "lower-bound", True, 7000, 1000, test.uses, None, (), ()
    return replace(FitResult(*[score] * 4, *choices, channel, channel, (tried,), {}, None, test), **changes)


def with_test(result, **changes):
    return replace(result, test_part=replace(result.test_part, **changes))


def histogram_moments(ax):
    """The mean and deviation of each histogram."""
    found = []
    for counts, edges, _ in (bars.get_data() for bars in ax.patches):
        centres = (edges[1:] + edges[:-1]) / 2
        mean = np.average(centres, weights=counts)
        found.append((mean, np.sqrt(np.average((centres - mean) ** 2, weights=counts))))
    return np.array(found).T


def test_histograms_are_coloured_by_the_input_at_the_main_tap():
    result, levels = result_of(link(), [8000]), np.array([-3, -1, 1, 3]) / np.sqrt(5)
    means, widths = histogram_moments(plots.constellation(result, axis()))
    assert means == pytest.approx(0.85 * levels, abs=0.04)
    assert widths == pytest.approx(np.sqrt(0.35**2 + 0.4**2 + 0.1**2), rel=0.05)
    means, widths = histogram_moments(plots.constellation(result, axis(), stage="equalised"))
    assert means / widths == pytest.approx(0.85 * levels / 0.1, rel=0.1)


def test_a_scatter_holds_the_samples_and_the_filter_stops_the_carrier():
    result = result_of(example("phase-noise", constellation="psk4", snr_db=20, frequency=0.1), [1000])
    test, (dots,) = result.test_part, plots.constellation(result, axis()).collections
    assert np.array_equal(dots.get_offsets(), test.samples) and dots.get_rasterized()
    assert np.array_equal(dots.get_facecolors()[:, :3], colormaps["tab10"](test.x)[:, :3])
    z = plots.constellation(result, axis(), stage="filtered").collections[0].get_offsets() @ [1, 1j]
    assert np.angle(z / np.array(result.channel.input_labels)[test.x]).std() < 0.1


@pytest.mark.parametrize(
    ("scale", "unit"), [(1, ""), (1e-200, ", in units of 1e-201"), (1e15, ", in units of 1e15")]
)
def test_an_outlier_and_missing_outputs_leave_the_axes_alone(scale, unit):
    result = result_of(link([1], "pam2"), [60])
    samples, y = result.test_part.samples * scale, result.test_part.y.copy()
    samples[5], samples[9], y[9] = 1e6 * scale, 1e3 * scale, 1
    ax = plots.constellation(with_test(result, samples=samples, y=y), axis())
    assert ax.get_xlabel() == f"sample{unit}\n(1 beyond the axes)" and 1 < ax.get_xlim()[1] < 20
    assert sum(bars.get_data().values.sum() for bars in ax.patches) == 58


def test_every_bin_holds_equally_many_levels_of_a_converter():
    result = result_of(link([1], "pam2"), [2000])
    levels = with_test(result, x=np.zeros(2000, np.uint8), samples=np.arange(2000.0)[:, None] % 100)
    assert len(set(plots.constellation(levels, axis()).patches[0].get_data().values[:-3])) == 1


def test_ellipses_lie_at_two_standard_deviations():
    outlines = plots.readout(result_of(qubit(), [500]), axis()).collections[1].get_segments()
    for outline, mean in zip(outlines, [[0, 1], [1, 0]], strict=True):
        offsets = outline - mean
        assert (offsets @ np.linalg.inv([[0.04, 0.01], [0.01, 0.02]]) * offsets).sum(1) == pytest.approx(4)


@pytest.mark.parametrize("columns", [1, 24])
def test_a_readouts_curves_have_the_outcomes_shares_and_separation(columns):
    means = np.outer([0, 5], np.ones(columns) / np.sqrt(columns))
    channel = behind_readout(FiniteStateChannel.from_law([[0.8, 0.2]]), means, np.eye(columns))
    ax = plots.readout(result_of(channel, [1] * 4000), axis())
    counts, edges, _ = ax.patches[0].get_data()
    curves = [line.get_xydata() for line in ax.lines[:2]]
    areas = [
        heights.sum() * (at[1] - at[0]) / (edges[1] - edges[0]) for at, heights in map(np.transpose, curves)
    ]
    assert np.array(areas) / counts.sum() == pytest.approx([0.8, 0.2], abs=0.02)
    assert np.ptp([curve[curve[:, 1].argmax(), 0] for curve in curves]) == pytest.approx(5, abs=0.05)


def test_the_impulse_response_is_the_taps():
    assert points(plots.impulse_response(link(), axis()), "model") == pytest.approx(np.c_[range(3), TAPS])
    ax = plots.impulse_response(link([1, 0.2 - 0.3j], "qam4"), axis())
    assert points(ax, "I, model")[:, 1] + 1j * points(ax, "Q, model")[:, 1] == pytest.approx([1, 0.2 - 0.3j])


def test_the_measured_response_shows_what_the_model_lacks():
    taps = [0.2, 1, 0.3j, 0, -0.1]
    result = result_of(link([1], "qam4"), [1000, 2000], link(taps, "qam4"))
    test = result.test_part
    test.samples[50] = 1e6
    ax = plots.impulse_response(with_test(result, x=np.roll(test.x, 1)), axis())
    lags, real = points(ax, "I, test part").T
    assert lags.tolist() == [-1, 0, 1, 2, 3]
    assert real + 1j * points(ax, "Q, test part")[:, 1] == pytest.approx(taps, abs=0.015)


def test_a_links_residuals_are_its_noise_and_are_predicted_to_be_gaussian():
    result = result_of(link(), [3000])
    test = result.test_part
    noise = test.samples[:, 0] - np.convolve(np.array(result.channel.input_labels)[test.x], TAPS)[:3000]
    found = residuals.simulated(result.channel, test)
    assert found.values[0, 2:, 0] == pytest.approx(noise[2:] / 0.1)
    counted = residuals.distribution(found)
    edges = [-np.inf, *(counted.at[1:] + counted.at[:-1]) / 2, np.inf]
    assert counted.expected == pytest.approx(3000 * np.diff(stats.norm.cdf(edges)), rel=0.03, abs=4)
    drawn = points(plots.residuals(result, axis()), "observed", "outside the range")
    assert np.abs(drawn[:, 1] - np.histogram(noise / 0.1, edges)[0]).sum() <= 4


def test_coloured_noise_shows_in_spite_of_an_outlier_and_missing_outputs():
    result, rng = result_of(link([1], "pam2"), [6000]), np.random.default_rng(1)
    noise = signal.lfilter([0.08], [1, -0.6], rng.normal(size=6000))
    noise[77] = 1e5
    samples, y = (2.0 * result.test_part.x - 1 + noise)[:, None], (rng.random(6000) < 0.2).astype(np.uint8)
    ax = plots.residual_autocorrelation(with_test(result, samples=samples, y=y), axis())
    assert points(ax, "outside the range")[:3] == pytest.approx(np.c_[1:4, 0.6 ** np.arange(1, 4)], abs=0.05)


def test_large_residuals_of_a_clear_readout_are_its_errors_even_if_half_are():
    hidden = example("gilbert-elliott", p_good=0.05, p_bad=0.95, good_to_bad=0.1, bad_to_good=0.1)
    truth, plain = (
        behind_readout(h, [[0], [1]], [[0.001]]) for h in (hidden, example("binary-symmetric", p=0.5))
    )
    for channel, outside in ((truth, range(5)), (plain, range(6, 25))):
        ax = plots.autocorrelation(result_of(channel, [8000], truth), axis())
        lags, values = points(ax, "observed", "outside the range").T
        assert values == pytest.approx(0.9**2 * 0.8**lags, abs=0.07)
        assert len(points(ax, "outside the range")) in outside


def test_sampled_stretches_of_a_link_have_the_terms_of_the_whole_record(monkeypatch):
    monkeypatch.setattr(statistics, "_SCORING_TIME", 0)
    channel = link()
    test = result_of(channel, [9000]).test_part
    starts, stops, means = statistics.stretches(channel, test, "lower-bound")
    whole = terms(channel.distribution(), test, "lower-bound", source_of(channel, None))
    assert (stops - starts).sum() < 5000
    assert means == pytest.approx([whole[a:b].mean() for a, b in zip(starts, stops, strict=True)])


def test_the_hidden_channel_is_drawn_with_its_outcomes():
    law = [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]
    channel = behind_readout(FiniteStateChannel.from_law(law), [[0], [1], [2]], [[0.1]])
    ax = plots.matrices(channel, axis())
    assert np.allclose(ax.images[0].get_array(), law) and ax.get_xlabel() == "hidden outcome"
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0", "1", "2"]
    ax = plots.factor_graph(channel, 2, axis())
    assert sorted(line.get_gid()[0] for line in ax.lines) == list("kksssxxyy")
    (bar,) = plots.time_scales(example("phase-noise", step=0.1), axis()).patches
    assert bar.get_width() == pytest.approx(2 / 0.1**2)


def test_a_search_on_decisions_never_shares_an_axis_with_the_stages():
    result = result_of(qubit(), [9])
    ax = plots.training_curves(result, axis())
    assert not ax.collections and points(ax, "training").tolist() == [[10, 5.1], [20, 5.2]]
    ax = plots.training_curves(result, axis(), search_only=True)
    assert not ax.lines and "hard decisions" in ax.get_ylabel()
    assert ax.collections[0].get_segments()[0].tolist() == CURVES.searches["likelihood"][0]


def test_model_sizes_has_three_families():
    tried = [("classical", 1, 0.1), ("quantum", 2, 0.2), ("trellis", 4096, 0.3)]
    candidates = [Candidate(k, n, 9, Estimate(v, 0.01), True, n > 2, CURVES) for k, n, v in tried]
    ax = plots.model_sizes(result_of(link(), [9], candidates=candidates), axis())
    assert [bars.get_label() for bars in ax.containers] == ["classical", "quantum", "trellis"]
    assert points(ax, "chosen").tolist() == [[4096, 0.3]]


@pytest.mark.parametrize(
    ("build", "absent"),
    [
        (link, {"readout", "matrices", "time_scales", "factor_graph", "trajectory"}),
        (qubit, {"impulse_response"}),
    ],
)
def test_every_plot_draws_or_says_why_not(build, absent):
    result = result_of(build(), [400])
    drawn = {name: getattr(plots, name)(result, ax=axis()) for name in plots.__all__}
    reasons = {name for name, ax in drawn.items() if ax in REASONS}
    of_other_results = {"rate_by_order", "source_table", "bloch_sphere", "rate_against_time"}
    assert reasons == absent | {"calibration", "state_diagram", "model_sizes"} | of_other_results
    for name in NEW - {"impulse_response"}:
        assert "missing" in REASONS[getattr(plots, name)(with_test(result, y=np.ones(400, np.uint8)), axis())]
    plots.constellation(result_of(build(), [1]), axis()).figure.savefig(io.BytesIO(), format="svg")


def test_analogue_plots_say_so_of_discrete_outputs_and_name_bad_arguments():
    result = result_of(example("gilbert-elliott"), [100])
    assert all("discrete" in REASONS[getattr(plots, name)(result, axis())] for name in NEW)
    with pytest.raises(InputError, match="stage must be one of"):
        plots.constellation(result, axis(), stage="raw")


def test_the_page_explains_the_figures_that_the_fit_has(tmp_path):
    figures = {"linear_equaliser_bound": Estimate(1.2345, 0.01), "symbol_error_rate": 0.0125}
    write_report(result_of(link(), [500], bit_error_rate=0.0, **figures), tmp_path / "report.html", "link")
    page = (tmp_path / "report.html").read_text("utf-8")
    expected = ["A linear equaliser gives 1.2345", "depends on their units", ">0.0125<", "no errors"]
    expected += ["Before the filter", "After the filter", "Distribution of the residuals", "Impulse response"]
    places = [page.index(text) for text in expected]
    assert places == sorted(places) and "GMI<" not in page and "Factor graph" not in page
    assert "The model is a trellis of 16 states" in page


@pytest.mark.parametrize(("gmi", "remarked"), [(0.01, True), (0.35, False)])
def test_the_page_explains_a_gmi_far_below_the_bound(gmi, remarked, tmp_path, monkeypatch):
    monkeypatch.setattr("qsclearn.report.page.sections", lambda result: [])
    write_report(result_of(qubit(), [50], gmi=Estimate(gmi, 0.01)), tmp_path / "report.html", "qubit")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("far below the bound" in page) == remarked and "dimension 2 (one qubit)" in page


def test_shots_with_no_input_get_a_page(tmp_path):
    channel = behind_readout(FiniteStateChannel.from_law([[0.9, 0.1]]), [[0, 0], [4, 4]], np.eye(2))
    result = result_of(channel, [1] * 500, lower_bound=None, memoryless_bound=None, refusal="No input.")
    write_report(result, tmp_path / "report.html", "shots")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert 'alt="The readout"' in page and "What receivers achieve" not in page and len(page) < 1e6
