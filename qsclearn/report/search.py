"""Plots of how the model was found. Their figures are scores that chose it, so none is a bound."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from qsclearn.channels import registry
from qsclearn.errors import InputError
from qsclearn.fitting.result import Curves, FitResult
from qsclearn.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    NothingToShow,
    drawing,
    is_analogue,
    legend,
    require_result,
)

SCORES = {"lower-bound": "rate score", "likelihood": "log-likelihood", "output": "output log-likelihood"}
# Of each family, nudged apart where their sizes agree.
_STYLES = (BLUE, "o", 0.98), (ORANGE, "s", 1.02), (GREEN, "^", 1.0), (INK, "D", 1.04)
_LEVEL_SIZES = 256  # past this, the sizes' labels would overlap unless they stood upright


def chosen_curves(result: FitResult) -> Curves:
    return next(tried.curves for tried in result.candidates if tried.chosen)


def model_sizes(result: FitResult, ax: Axes | None = None) -> Axes:
    """The validation score of each model that was tried, with its standard error, against its size.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        if len(result.candidates) == 1:
            raise NothingToShow("Only one model was tried.")
        kinds = [family.name for family in registry.families()]
        for kind, (colour, marker, nudge) in zip(kinds, cycle(_STYLES)):
            own = sorted((tried for tried in result.candidates if tried.model == kind), key=lambda t: t.size)
            if not own:
                continue
            sizes, values = [tried.size * nudge for tried in own], [tried.validation.value for tried in own]
            errors = np.nan_to_num([tried.validation.stderr for tried in own], posinf=0)
            ax.errorbar(sizes, values, errors, color=colour, marker=marker, markersize=4, lw=1, label=kind)
            for tried, size, value in zip(own, sizes, values, strict=True):
                if tried.chosen:
                    ax.plot(size, value, "o", color=INK, fillstyle="none", markersize=11, label="chosen")
        ticks = sorted({tried.size for tried in result.candidates})
        ax.set(xscale="log", xlim=(ticks[0] / 1.25, ticks[-1] * 1.25))
        ax.set_xticks(ticks, list(map(str, ticks)), rotation=90 * (ticks[-1] > _LEVEL_SIZES))
        ax.set_xticks([], minor=True)
        ax.set_xlabel("size: states, or dimension of the quantum memory")
        ax.set_ylabel(f"validation {SCORES[result.objective]}\n(bits per use)")
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax, 4)
    return ax


def _draw_stages(ax: Axes, stages: list[np.ndarray], done: float) -> float:
    """One after another, from `done` evaluations on. Gives where the last one ends."""
    for stage in stages:
        for column, colour, name in ((1, BLUE, "training"), (2, ORANGE, "validation")):
            ax.plot(done + stage[:, 0], stage[:, column], ".-", color=colour, linewidth=1, label=name)
        done += stage[-1, 0]
    return done


def training_curves(
    result: FitResult, ax: Axes | None = None, *, objective: str = "likelihood", search_only: bool = False
) -> Axes:
    """The chosen model's training for `objective`: every start, and the stages on the whole training part.

    A readout's starts were searched on hard decisions, whose figures can't be compared with those of the
    samples. They are drawn only with `search_only`.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.
        objective: "likelihood", "lower-bound" or "output".
        search_only: whether to draw the starts without the stages.

    Returns:
        The axis.
    """
    require_result(result)
    if objective not in SCORES:
        raise InputError(f"objective must be one of {', '.join(SCORES)}; got {objective!r}.")
    with drawing(ax) as ax:
        curves = chosen_curves(result)
        starts = [np.array(curve) for curve in curves.searches.get(objective, []) if curve]
        stages = [np.array(curve) for _, own, curve in curves.stages if own == objective and curve]
        on_decisions = is_analogue(result.channel)
        if search_only and not starts:
            raise NothingToShow(f"The chosen model had no search for its {SCORES[objective]}.")
        starts, stages = (starts, []) if search_only else ([] if on_decisions else starts, stages)
        ends = np.array([curve[-1, 1] for curve in starts] + [v for s in stages for v in s[:, 1:].flat])
        if not len(ends := ends[np.isfinite(ends)]):
            raise NothingToShow(f"The chosen model has no curve of training for its {SCORES[objective]}.")
        # The likelihood's search comes before its stage; another objective's comes after its first.
        before = int(objective != "likelihood")
        done = _draw_stages(ax, stages[:before], 0)
        if starts:
            lines = [curve + np.array([done, 0]) for curve in starts]
            ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.8, label="starts"))
            done = max(line[-1, 0] for line in lines)
        done = _draw_stages(ax, stages[before:], done)
        # Random starts begin far below, and would flatten the differences among the ends.
        margin = max(np.ptp(ends), 0.002) / 8
        ax.set_ylim(ends.min() - margin * (5 if starts else 1), ends.max() + margin)
        ax.set_xlim(0, 1.04 * max(done, 1))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        name = SCORES[objective] + (" of hard decisions\n" if on_decisions and search_only else " ")
        ax.set(xlabel="gradient evaluations", ylabel=f"{name}(bits per use)")
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax)
    return ax
