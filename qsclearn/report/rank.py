"""The evidence for the least size of the memory."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.fitting.result import FitResult
from qsclearn.rates.memory_size import MemorySize
from qsclearn.report.canvas import BLUE, GREY, ORANGE, Panel, Section, drawing, legend


def correlations(size: MemorySize, ax: Axes | None = None) -> Axes:
    """Each held-out correlation beside the threshold of its test, by the rank that it would prove."""
    values, _, thresholds = np.array(size.correlations).T
    ranks = np.arange(len(values)) + 2
    proved = np.array([each.is_proved for each in size.correlations])
    with drawing(ax) as ax:
        ax.bar(ranks, thresholds, 0.7, color=GREY, alpha=0.35, label="within chance")
        for chosen, colour, name in (proved, BLUE, "proved"), (~proved, ORANGE, "not proved"):
            if chosen.any():
                ax.plot(ranks[chosen], values[chosen], "o", color=colour, label=name)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="rank", ylabel="correlation of past and future", xlim=(1.3, max(ranks[-1], 4) + 0.7))
        legend(ax)
    return ax


def section(result: FitResult) -> Section | None:
    """None if no correlation was tested."""
    size = result.memory_size
    if size is None or not size.correlations:
        return None
    introduction = (
        "Only the memory links a record's past to its future. S classical states allow S - 1 independent "
        "correlations between the two, which is rank S, and a quantum dimension d allows rank d². The test "
        f"proves rank {size.least_states}, whether or not the model is right."
    )
    caption = (
        "The training and validation parts chose these pairs of signals and their order. A point is the "
        "weakest correlation among the pairs so far, on the test part. Chance takes one above its grey bar "
        f"in 1 of {1 / size.level:,.0f} records. The test ends at the first that fails, or when no pair is "
        "left."
    )
    panel = Panel("Evidence for the rank", partial(correlations, size), caption)
    return "How large must the memory be?", introduction, [panel]
