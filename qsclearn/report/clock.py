"""The sampling clock of a capture that was resampled."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qsclearn.fitting.result import FitResult
from qsclearn.records.clock import Clock
from qsclearn.report.canvas import BLUE, GREY, Panel, Section, drawing, legend


def slip(clock: Clock, less_offset: bool, ax: Axes | None = None) -> Axes:
    """The symbols that the sampling clock gains along the capture."""
    symbols = np.array(clock.symbols)
    line = np.polyval(np.polyfit(symbols, clock.slip, 1), symbols) if less_offset else np.zeros_like(symbols)
    with drawing(ax) as ax:
        ax.plot(symbols, clock.measured - line, ".", color=GREY, label="each stretch alone")
        ax.plot(symbols, clock.slip - line, color=BLUE, label="as followed")
        ax.set(xlabel="symbols into the capture", ylabel="symbols gained")
        ax.locator_params("x", nbins=5)
        legend(ax)
    return ax


def sections(result: FitResult) -> list[Section]:
    if result.clock is None:
        return []
    panels = [
        Panel(
            "Slip of the clock",
            partial(slip, result.clock, False),
            "A constant offset is a straight line, which rises if the capture is sampled too fast.",
        ),
        Panel(
            "Less the constant offset",
            partial(slip, result.clock, True),
            "What is left is wander. The points should scatter evenly about the line. A step is a dropped "
            "sample, and a ripple with each symbol of slip is aliasing, which a higher sampling rate avoids.",
        ),
    ]
    introduction = f"{result.clock} That clock was found from the samples alone, without the inputs."
    return [("The sampling clock", introduction, panels)]
