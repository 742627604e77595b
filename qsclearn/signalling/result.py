"""What `capacity` gives back."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.io import modelfile
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.figures import figures, plain_labels
from qsclearn.records.coding import Label
from qsclearn.signalling.search import Order
from qsclearn.signalling.upper.growth import Tried
from qsclearn.summaries import UNITS, Block, Remarks, Row, Summarised, Table, printable, rounded, row

_MOST_CELLS = 32  # of a source's table, for it to be printed


def _rounded_up(bound: float) -> float:
    """To four places, so that the printed figure is a bound too. One whole bit stays 1.0000."""
    return math.ceil((bound - 2e-9) * 1e4) / 1e4


@dataclass(frozen=True)
class CapacityResult(Summarised):
    """The best way to use a channel that was found. Figures are in bits per use.

    Attributes:
        rate: its information rate, from a fresh simulation: a lower bound on the capacity.
        uniform_rate: the rate of independent uniform inputs, with the same states and measurement. Those
            need not meet the constraints.
        upper_bound: on the capacity without feedback, under the constraints, for these states and this
            measurement. It has no statistical error. If it is None, a note says why.
        predicted: whether the channel is a learned model, so that the figures are only its predictions.
        order: of the Markov source.
        block: the uses that `channel` takes as one. Its own rate is that many times `rate`.
        mean_cost: of a use, if some input costs more than `max_cost`.
        length: the uses of `channel` that were simulated for `rate`.
        warnings, notes: what a reader must know, and what the search decided.
        channel: the channel from symbols to symbols, which carries the source.
        contexts: the words of the last inputs that the source can send, oldest first.
        table: Q(x | context), as [context, x].
        ensemble, povm: for a `MemoryChannel`, the density matrices [x, A, A] and the effects [y, B, B].
        orders: each `order` that was tried, with the optimiser's own `score` and its `method`.
        windows: each `window` that was tried, with its `upper_bound`. Its test law's order is one less.
        upper_method: how the upper bound was found, in a few words.
        certificate: the arrays from which the upper bound follows, in bits for each use of `channel`; None
            if it only counts the words that can be sent or received. docs/model-file.md lists them.
    """

    rate: Estimate
    uniform_rate: Estimate
    upper_bound: float | None
    predicted: bool
    order: int
    block: int
    mean_cost: float | None
    length: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    channel: Channel = field(repr=False)
    contexts: tuple[tuple[Label, ...], ...] = field(repr=False)
    table: np.ndarray = field(repr=False)
    ensemble: np.ndarray | None = field(repr=False)
    povm: np.ndarray | None = field(repr=False)
    orders: tuple[Order, ...] = field(repr=False)
    # A pickle that lacks these gets the defaults.
    windows: tuple[Tried, ...] = field(default=(), repr=False)
    upper_method: str = field(default="Blahut-Arimoto", repr=False)
    certificate: dict[str, np.ndarray] | None = field(default=None, repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `channel` as a model file, with any `ensemble`, `povm` and `certificate` as further arrays.

        Args:
            path: the file, by convention .npz. One that exists is replaced, whole or not at all.
        """
        certificate = {f"certificate/{name}": values for name, values in (self.certificate or {}).items()}
        modelfile.write(path, self.channel.entries() | self._quantum_parts() | certificate)

    def _quantum_parts(self) -> dict[str, np.ndarray]:
        parts = {"ensemble": self.ensemble, "povm": self.povm}
        return {name: values for name, values in parts.items() if values is not None}

    def _heading(self) -> str:
        text = f"Markov source of order {self.order}" if self.order else "Independent inputs"
        if self.ensemble is not None and self.povm is not None:
            text += f", with {len(self.ensemble)} states and {len(self.povm)} outcomes"
        if self.block > 1:
            text += f", on blocks of {self.block} uses"
        return text if self.mean_cost is None else f"{text}; mean cost {self.mean_cost:.6g}"

    def _source(self) -> str:
        if self.table.size > _MOST_CELLS:
            rows, columns = self.table.shape
            return f"The source's table has {rows} x {columns} entries; --json gives it."

        def names(labels: tuple[Label, ...]) -> list[str]:
            return [printable(rounded(label)) for label in labels]

        cells = [["last inputs" if self.order else "", *names(self.channel.input_labels)]]
        for word, chances in zip(self.contexts, self.table, strict=True):
            cells.append([" ".join(names(word)), *(f"{chance:.4f}" for chance in chances)])
        if not self.order:  # one input in each line
            cells = [list(column) for column in zip(*cells, strict=True)][1:]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, line, widths)) for line in cells]
        return "\n".join(["Probability of the next input", *lines])

    def _bracket(self) -> str:
        if self.upper_bound is None:
            return ""
        whose = "The model's capacity" if self.predicted else "The capacity"
        given = "" if self.ensemble is None else ", for these states and this measurement,"
        rate = f"{self.rate.value:.4f} +/- {self.rate.stderr:.4f}"
        bound = f"{_rounded_up(self.upper_bound):.4f}"
        if self.rate.value >= self.upper_bound:
            return (
                f"{whose} without feedback{given} is at most {bound}, which the rate of {rate} has reached."
            )
        return f"{whose} without feedback{given} lies between {rate} and {bound}."

    def summary(self) -> list[Block]:
        orders = [
            Row(f"order {order}", f"{score: .4f}  by {method}" + "  chosen" * (order == self.order))
            for order, score, method in self.orders
        ]
        meaning = "the model's prediction" if self.predicted else "a lower bound on the capacity"
        rates = [row("Optimised rate", self.rate, meaning), row("Uniform inputs", self.uniform_rate)]
        if self.upper_bound is not None:
            method = self.upper_method + (", for the model" if self.predicted else "")
            rates.append(Row("Upper bound", f"{_rounded_up(self.upper_bound): .4f}", method))
        return [
            self._heading(),
            Table("Orders tried, by the optimiser's own score", orders if len(orders) > 1 else []),
            self._source(),
            Table(f"{UNITS}, on {self.length * self.block:,} freshly simulated uses", rates),
            self._bracket(),
            Remarks("Notes", self.notes),
            Remarks("Warnings", self.warnings),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `qsclearn capacity --json` prints."""
        names = "upper_bound", "predicted", "order", "block", "mean_cost"
        return {
            **figures("rate", self.rate),
            **figures("uniform_rate", self.uniform_rate),
            **{name: getattr(self, name) for name in names},
            "n": self.length,
            "labels": plain_labels(self.channel.input_labels),
            "contexts": [plain_labels(word) for word in self.contexts],
            "table": self.table.tolist(),
            **{
                name: {"real": values.real.tolist(), "imag": values.imag.tolist()}
                for name, values in self._quantum_parts().items()
            },
            "orders": [tried._asdict() for tried in self.orders],
            "windows": [tried._asdict() for tried in self.windows],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }
