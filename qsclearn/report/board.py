"""A fit's result on TensorBoard: its figures, its pictures and its row of hyperparameters."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from qsclearn.report.canvas import is_analogue
from qsclearn.report.search import model_sizes
from qsclearn.report.signals import constellation
from qsclearn.training.board import Board
from qsclearn.training.pictures import picture_of

if TYPE_CHECKING:
    from qsclearn.fitting.result import FitResult


def rendered(draw: Callable[..., object], inches: tuple[float, float] = (5, 3.6)) -> np.ndarray:
    """A plot as RGB [row, column, 3], whatever the user's Matplotlib settings are."""
    with matplotlib.style.context("default"):
        canvas = FigureCanvasAgg(Figure(inches, layout="constrained"))
        draw(ax=canvas.figure.add_subplot())
        canvas.draw()
    return np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])


def conclude(board: Board, result: "FitResult", settings: dict[str, Any]) -> None:
    """`settings` are the fit's own, with the record's name."""
    pictures = picture_of(result.channel)
    if len(result.candidates) > 1:
        pictures["result/models_tried"] = rendered(partial(model_sizes, result))
    if is_analogue(result.channel):
        family = result.channel.family
        stage = "filtered" if family.is_register or family.is_metric else "received"
        pictures["result/samples"] = rendered(partial(constellation, result, stage=stage))
    chosen = {"chosen_model": f"{result.model}-{result.size}", "chosen_delay": result.delay}
    board.conclude(result, result.by_tags(), pictures, chosen | settings)
