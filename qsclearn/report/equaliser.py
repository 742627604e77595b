"""The report's section on an equaliser: its filter, and what it follows."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.channels.equaliser import EqualiserChannel
from qsclearn.channels.equaliser.stages import Stages, filtered, gains_along
from qsclearn.channels.equaliser.warping import NO_WARP
from qsclearn.fitting.result import FitResult
from qsclearn.report.canvas import BLUE, ORANGE, NothingToShow, Panel, Section, drawing, legend, sampled
from qsclearn.report.trajectory import trajectory

_RANGE = 50  # decibels below the strongest tap
_POINTS = 600  # along an axis
_USES = 12_000


def _decibels(energies: np.ndarray) -> np.ndarray:
    return 10 * np.log10(energies.clip(1e-30))


def _stems(ax: Axes, lags: np.ndarray, energies: np.ndarray, colour: str, name: str) -> None:
    """Of many taps, the strongest of each stretch."""
    step = -(-len(lags) // _POINTS)
    strongest = [start + energies[start : start + step].argmax() for start in range(0, len(lags), step)]
    shown = [index for index in strongest if _decibels(energies[index]) > -_RANGE]
    ax.vlines(lags[shown], -_RANGE, _decibels(energies[shown]), colour, linewidth=0.6, alpha=0.5)
    ax.plot(lags[shown], _decibels(energies[shown]), ".", color=colour, markersize=4, label=name)


def _taps(stages: Stages, ax: Axes | None = None) -> None:
    with drawing(ax) as ax:
        energies = (np.abs(stages.taps) ** 2).sum((1, 2))
        if len(energies) == 1 and not len(stages.feedback):
            raise NothingToShow("It reads only the samples of the use itself.")
        _stems(ax, np.arange(len(energies)) - stages.lead, energies / energies.max(), BLUE, "on the samples")
        if len(stages.feedback):
            fed = (np.abs(stages.feedback) ** 2).mean(1)
            _stems(ax, 1 + np.arange(len(fed)), fed, ORANGE, "on earlier errors")
        ax.set(xlabel="lag, in uses", ylabel="tap's power (dB)", ylim=(-_RANGE, None))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        legend(ax)


def _gains(result: FitResult, stages: Stages, ax: Axes | None = None) -> None:
    with drawing(ax) as ax:
        if not len(result.test_part):
            raise NothingToShow("The test part is not at hand.")
        test = result.test_part.between(0, min(_USES, int(result.test_part.lengths[0])))
        z, damage = filtered(stages, test)
        _, gains, _ = next(gains_along(stages, z, stages.sent(test), damage))
        uses = np.unique(np.linspace(min(stages.memory, len(test) / 20), len(test) - 1, _POINTS).astype(int))
        for stream, output in np.ndindex(test.streams, gains.shape[2]):
            name = f"stream {stream + 1} to output {output + 1}"
            ax.plot(uses, np.abs(gains[uses, stream, output]), linewidth=0.9, label=name)
        ax.set(xlim=(0, len(test)), ylim=(0, None), ylabel="size of the gain")
        ax.set_xlabel(f"use within the test part{sampled(len(test), result)}")
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        if 1 < len(ax.lines) <= 4:
            legend(ax, 2)


def _against_inputs(result: FitResult, channel: EqualiserChannel, ax: Axes | None = None) -> None:
    with drawing(ax) as ax:
        if not len(result.test_part):
            raise NothingToShow("The test part is not at hand.")
        test = result.test_part.between(0, _USES)
        found = channel.filtered(test)[0][:, 0]
        sent = channel.stages._replace(warp=NO_WARP).sent(test)[:, 0].real
        ax.plot(sent, found, ".", color=BLUE, markersize=1.5, alpha=0.4, rasterized=True)
        ax.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
        ax.set(xlabel=f"input's real part{sampled(len(sent), result)}", ylabel="its estimate")


def section(result: FitResult) -> Section:
    assert isinstance(result.channel, EqualiserChannel)
    stages = result.channel.stages
    caption = (
        "The filter's taps, against its strongest. Negative lags read later samples. A plateau undoes "
        "dispersion, and a train of spikes an echo."
    )
    panels = [Panel("The filter", partial(_taps, stages), caption)]
    introduction = (
        "The bound comes from this model, saved as model.npz. It filters the samples, and then reads "
    )
    introduction += "them on a trellis." if len(stages.register) else "each stream alone."
    if stages.is_continuous:
        caption = (
            "In units where the inputs have the power 1. A bend away from the line is a nonlinearity, which "
        )
        caption += "the model follows." if len(stages.warp) else "the bound counts as noise."
        panels.append(Panel("Continuous inputs", partial(_against_inputs, result, result.channel), caption))
    if stages.moving:
        caption = (
            f"Behind the filter, as estimated from about {stages.memory:,.0f} earlier uses and their inputs. "
            "Dips are fades, and lines that trade places are streams that mix."
        )
        panels.append(Panel("The gain that moves", partial(_gains, result, stages), caption))
    if stages.states.size > 1:
        caption = "The chance of each state of the noise and the gain, given the inputs that were sent."
        panels.append(Panel("Hidden states along the record", partial(trajectory, result), caption))
    return "The equaliser", introduction, panels
