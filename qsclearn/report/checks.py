"""Plots of the test part: what was observed against what the likelihood fit predicts, and drift."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.fitting.result import FitResult
from qsclearn.report import residuals as analogue
from qsclearn.report import statistics
from qsclearn.report.canvas import (
    BLUE,
    INK,
    LITERAL,
    ORANGE,
    PALE,
    NothingToShow,
    drawing,
    is_analogue,
    label,
    legend,
    plain_ticks,
    require_result,
    sampled,
)


def _draw(ax: Axes, at: np.ndarray, found: statistics.Comparison, unit: np.ndarray | int = 1) -> None:
    observed, low, high = found.observed / unit, found.low / unit, found.high / unit
    outside = (found.observed < found.low) | (found.observed > found.high)
    on_top: dict[str, Any] = {"clip_on": False, "zorder": 3}
    ax.vlines(at, low, high, PALE, linewidth=7, label="model, 95% range")
    ax.plot(at, found.expected / unit, "_", color=BLUE, markersize=7)
    ax.plot(at[~outside], observed[~outside], "o", color=INK, markersize=3.5, label="observed", **on_top)
    if outside.any():
        ax.plot(
            at[outside],
            observed[outside],
            "D",
            color=ORANGE,
            markersize=4.5,
            label="outside the range",
            **on_top,
        )
    legend(ax, 2 if len(ax.get_legend_handles_labels()[1]) > 3 else 3)


def _draw_correlation(ax: Axes, result: FitResult, found: statistics.Comparison, name: str) -> None:
    _draw(ax, found.at, found)
    ax.axhline(0, color=INK, linewidth=0.5, zorder=1)
    ax.set(xscale="log", xlim=(0.8, found.at[-1] * 1.25), ylabel="autocorrelation")
    plain_ticks(ax.xaxis, np.log10(found.at[-1]))
    ax.set_xlabel(f"lag, in uses, between {name}{sampled(found.uses, result)}", **LITERAL)


def _residuals(result: FitResult) -> analogue.Residuals:
    if not result.likelihood_channel.is_law:
        raise NothingToShow("The fit made only an equaliser, which predicts no outputs.")
    return analogue.simulated(result.likelihood_channel, result.described_part)


def events_of(result: FitResult) -> statistics.Events:
    channel, test = result.likelihood_channel, result.described_part
    return analogue.large(_residuals(result)) if is_analogue(channel) else statistics.events(channel, test)


def event_name(ax: Axes, result: FitResult, found: statistics.Events) -> str:
    if found.table is None:
        return "large residuals"
    channel, sent = result.likelihood_channel, np.unique(found.symbols.x)
    table, inputs, labels = found.table[sent], channel.input_labels, channel.output_labels
    if statistics.has_levels(channel):
        return "high outputs"
    if table[0].sum() == 1 and (table == table[0]).all():
        only = labels[table[0].argmax()]
        return "lost outputs" if only is None else f"outputs '{label(ax, only)}'"
    differ = [[inputs[x] != y for y in labels] for x in sent]
    return "errors" if np.array_equal(table, differ) else "unusual outputs"


def calibration(result: FitResult, ax: Axes | None = None) -> Axes:
    """Observed over expected counts of outputs, grouped by the probability that the model gave them.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        found = statistics.calibration(result.likelihood_channel, result.described_part)
        ax.axhline(1, color=BLUE, linewidth=0.6, zorder=1)
        _draw(ax, found.at, found, found.expected)
        left, right = found.at[0] / 2.5, min(found.at[-1] * 2.5, 1)
        ax.set_xlim(left, right)  # first, or the log scale would size itself to a lone point, and warn
        ax.set(xscale="log", ylabel="observed / expected count")
        ax.set_xlabel(f"probability that the model gave the output{sampled(found.uses, result)}")
        plain_ticks(ax.xaxis, np.log10(right / left))
        if (found.observed > 10 * found.expected).any():
            ax.set_yscale("symlog", linthresh=1)
            ax.yaxis.set_major_formatter("{x:g}")
    return ax


def autocorrelation(result: FitResult, ax: Axes | None = None) -> Axes:
    """The autocorrelation of errors or other unusual outputs, observed and simulated on the same inputs.

    Dark bars are the 95% interval of the model's own figure. Analogue outputs have none, and there those with
    large residuals count as unusual: a tenth of them, or more.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        events = events_of(result)
        found = statistics.autocorrelation(events)
        if events.table is not None:  # a large residual is the model's own notion, with no true correlation
            ax.vlines(
                found.at, *found.band(result.n_train), BLUE, linewidth=3, zorder=2.1, label="model's error"
            )
        _draw_correlation(ax, result, found, event_name(ax, result, events))
    return ax


def residuals(result: FitResult, ax: Axes | None = None) -> Axes:
    """The distribution of the residuals of analogue outputs, observed and simulated on the same inputs.

    A trellis model's residual is the sample less its prediction from the inputs and the earlier samples.
    Behind a readout it is the sample less the mean of its input's own outcome, so it need not be Gaussian.
    All columns are counted together, and the outermost bins hold everything beyond them.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        found = analogue.distribution(_residuals(result))
        _draw(ax, found.at, found)
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set(ylim=(-0.3, 2 * max(found.observed.max(), found.high.max())), ylabel="number of residuals")
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.set_xlabel(f"residual, in deviations of the noise{sampled(found.uses, result)}")
    return ax


def residual_autocorrelation(result: FitResult, ax: Axes | None = None) -> Axes:
    """The autocorrelation of what `residuals` counts, observed and simulated. Outliers are clipped first.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        _draw_correlation(ax, result, analogue.autocorrelation(_residuals(result)), "residuals")
    return ax


def burst_lengths(result: FitResult, ax: Axes | None = None) -> Axes:
    """How many runs of errors or other unusual outputs have each length, observed and simulated.

    Of analogue outputs, those with large residuals count as unusual: a tenth of them, or more.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        events = events_of(result)
        found = statistics.bursts(events)
        places = np.arange(len(found.at))
        _draw(ax, places, found)
        lasts = statistics.BURST_BINS[1 : len(places) + 1] - 1
        names = [f"{a}\N{EN DASH}{b}" if b > a else str(a) for a, b in zip(found.at, lasts, strict=True)]
        ax.set_xticks(places, names, rotation=90 if len(names) > 9 else 0, fontsize="small")
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        counts = np.array([found.observed, found.low, found.high])
        ax.set(xlim=(-0.6, len(places) - 0.4), ylim=(counts.min() / 11 - 0.3, 2 * counts.max()))
        ax.set_ylabel("number of runs")
        ax.yaxis.set_major_formatter("{x:,.0f}")
        name = event_name(ax, result, events)
        ax.set_xlabel(f"length of a run of {name}{sampled(found.uses, result)}", **LITERAL)
    return ax


def along_record(result: FitResult, ax: Axes | None = None) -> Axes:
    """The bound's mean term in each stretch of the test part; the log-likelihood's, if there is no bound.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        if (whole := result.lower_bound) is None:
            if result.log_likelihood is None:
                raise NothingToShow("There is neither a bound nor a likelihood.")
            whole, name = result.log_likelihood, "log-likelihood"
            starts, stops, means = statistics.stretches(
                result.likelihood_channel, result.described_part, "likelihood"
            )
        else:
            starts, stops, means = statistics.stretches(result.channel, result.test_part, "lower-bound")
            means, name = means - result.subtracted, "bound"
        ax.plot((starts + stops) / 2, means, "o-", color=INK, markersize=3.5, lw=0.5, label="one stretch")
        ax.axhline(whole.value, color=BLUE, linewidth=1, zorder=1)
        if np.isfinite(whole.stderr):
            ax.axhspan(*whole.interval(), color=PALE, linewidth=0, zorder=0, label=f"{name}, 95% interval")
        ax.set(xlim=(0, len(result.test_part)), ylabel="bits per use")
        ax.set_xlabel(f"use within the test part{sampled((stops - starts).sum(), result)}")
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax)
    return ax
