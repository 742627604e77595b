"""The plot of `track`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.fitting.tracked import TrackResult
from qsclearn.report.canvas import BLUE, GREY, PALE, NothingToShow, drawing, legend


def rate_against_time(result: TrackResult | FitResult, ax: Axes | None = None) -> Axes:
    """Each block's lower bound with its 95% interval; the log-likelihood, if no block has a bound.

    Args:
        result: what `track` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    if not isinstance(result, TrackResult | FitResult):
        raise InputError(f"This plot needs the result of qsclearn.track; got {type(result).__name__}.")
    with drawing(ax) as ax:
        if isinstance(result, FitResult):
            raise NothingToShow("A fit has no blocks. This plot shows the result of qsclearn.track.")
        name = "lower bound" if result.has_bounds else "log-likelihood"
        for block in result.blocks:
            found = block.lower_bound if result.has_bounds else block.log_likelihood
            if found is None or not np.isfinite(found.stderr):
                ax.axvspan(*block.rows, color=GREY, alpha=0.15, linewidth=0, label="no figure")
                continue
            ax.plot(block.rows, [found.value] * 2, color=BLUE, solid_capstyle="butt", label=name)
            ax.fill_between(block.rows, *found.interval(), color=PALE, linewidth=0, label="95% interval")
        if not ax.lines:
            raise NothingToShow("No block has a figure.")
        ax.set(xlim=(0, result.blocks[-1].rows[1]), xlabel="row of the record", ylabel="bits per use")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax)
    return ax
