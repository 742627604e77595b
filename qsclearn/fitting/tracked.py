"""What `track` gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsclearn.channels.base import Channel
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.figures import figures
from qsclearn.summaries import UNITS, Block, Remarks, Row, Summarised, Table, interval, row
from qsclearn.version import __version__


@dataclass(frozen=True)
class TrackedBlock:
    """One block of a record. Figures are in bits per use, by a model that has seen only earlier uses.

    Attributes:
        rows: the block is `record[rows[0]:rows[1]]`, less any rows that were left out.
        lower_bound: on the block's mean rate; None for the first block, or where `warnings` say why.
        log_likelihood: None for the first block.
        channel: the model that gave the bound.
    """

    rows: tuple[int, int]
    lower_bound: Estimate | None = None
    log_likelihood: Estimate | None = None
    warnings: tuple[str, ...] = ()
    channel: Channel | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        model = self.channel
        return {
            "rows": list(self.rows),
            **figures("lower_bound", self.lower_bound),
            "lower_bound_interval": self.lower_bound and list(self.lower_bound.interval()),
            **figures("log_likelihood", self.log_likelihood),
            "model": None if model is None else model.kind,
            "size": None if model is None else model.size,
            "delay": None if model is None else model.delay,
            "warnings": list(self.warnings),
        }

    def row(self, is_bound: bool) -> Row:
        name = f"{self.rows[0] + 1:,} to {self.rows[1]:,} "
        if self.channel is None:
            return row(name, None, "no earlier uses to train on")
        found = self.lower_bound if is_bound else self.log_likelihood
        if found is None:
            return row(name, None, "see the warnings")
        return row(name, found, f"{interval(found)}  {self.channel.kind}-{self.channel.size}")


@dataclass(frozen=True)
class TrackResult(Summarised):
    """The rate against time.

    Attributes:
        blocks: in the record's order.
        cautions, notes: what a reader must know of the whole record, and what was assumed.
        out: the folder that was written, or None.
    """

    blocks: tuple[TrackedBlock, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    out: Path | None = None

    @property
    def has_bounds(self) -> bool:
        return any(block.lower_bound for block in self.blocks)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The cautions, and then those of the blocks, each once and with the blocks that it concerns."""
        concerned: dict[str, list[str]] = {}
        for number, block in enumerate(self.blocks, 1):
            for text in block.warnings:
                concerned.setdefault(text, []).append(str(number))

        def named(numbers: list[str]) -> str:
            if len(numbers) == len(self.blocks) - 1:
                return "All blocks"
            return f"Block{'s' * (len(numbers) > 1)} {', '.join(numbers)}"

        return *self.cautions, *(f"{named(numbers)}: {text}" for text, numbers in concerned.items())

    def summary(self) -> list[Block]:
        figure = "Lower bound" if self.has_bounds else "Log-likelihood"
        rows = [block.row(self.has_bounds) for block in self.blocks]
        return [
            f"{figure} in {len(rows)} blocks of rows, each by a model that was trained on earlier ones",
            Remarks("Assumed", self.notes),
            Table(UNITS, rows),
            Remarks("Warnings", self.warnings),
            f"Plot: {self.out}/track.png    Curves: tensorboard --logdir {self.out}" if self.out else "",
        ]

    def to_dict(self) -> dict[str, Any]:
        """The content of track.json."""
        return {
            "blocks": [block.to_dict() for block in self.blocks],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "out": self.out and str(self.out),
            "version": __version__,
        }
