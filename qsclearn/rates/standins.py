"""A model that stands in for the channel, as in `simulate`, `rate` and `capacity`.

A fitted model must then be the one that describes the data, and be used as the device was.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from qsclearn.channels.base import TUNED, USE_LIKELIHOOD, Channel, require_law, source_of
from qsclearn.channels.sources import Source
from qsclearn.records.alignment import without_unpaired
from qsclearn.records.layout import Layout
from qsclearn.records.symbols import Symbols


@dataclass(frozen=True)
class StandIn:
    """The law of the outputs, the law and the layout of the inputs, and what a reader must know."""

    channel: Channel
    source: Source
    layout: Layout = Layout()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Channel, input_law: Any = None) -> "StandIn":
        source, (channel, warnings) = source_of(given, input_law), described_by(given)
        layout = channel.metadata.layout or Layout()
        if layout.pilots and source.states > 1:
            warnings.append(
                f"The fitted record had {layout.described_pilots()}. An input law with memory leaves no room "
                "for them, so they are left out."
            )
            layout = Layout(layout.shots)
        lacks_layout = channel.metadata.layout is None and channel.metadata.provenance is not None
        if lacks_layout and (channel.delay or channel.has_own_start()):
            warnings.append(
                "The model's file doesn't say whether it was fitted to shots. If it was, its initial state "
                "or its delay gives them another rate than one long sequence has: fit it again."
            )
        warnings += [f"From the model's fit: {text}" for text in channel.metadata.cautions]
        return cls(channel, source, layout, tuple(warnings))

    @torch.no_grad()
    def draw(self, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        """Sequences of these lengths, with the pilots. Each input stands beside its own output."""
        x, pilots = self.layout.with_pilots(self.source.sample(lengths, rng), lengths)
        return replace(self.channel.distribution().sample(x, lengths, rng), pilots=pilots)

    def record(self, uses: int, rng: np.random.Generator) -> Symbols:
        """About so many uses, laid out as the fitted record was. Each shot loses outputs to the delay."""
        drawn = self.draw(self.layout.lengths(uses, rng), rng)
        return without_unpaired(drawn, self.channel.delay) if self.layout.shots else drawn

    def notes(self) -> tuple[str, ...]:
        """What `record` takes over from the fitted record."""
        notes = []
        if self.layout.shots:
            notes.append(f"As in the fitted record, the uses come in {self.layout.described_shots()}.")
        if self.layout.shots and self.channel.delay:
            notes.append(f"Each shot loses {abs(self.channel.delay):,} of its outputs to the delay.")
        if self.layout.pilots:
            notes.append(f"As in the fitted record, there are {self.layout.described_pilots()}.")
        return tuple(notes)


def described_by(given: Channel) -> tuple[Channel, list[str]]:
    """The model that describes the channel, and a warning unless that is the one that was given."""
    if given.metadata.likelihood is not None:
        remedy = "The fit's likelihood model (likelihood.npz), which it carries, was used in its place."
        return given.metadata.likelihood, [f"{TUNED} {remedy}"]
    require_law(given, "predicts no outputs")
    if given.metadata.tuned:
        return given, [f"{TUNED} {USE_LIKELIHOOD}"]
    return given, []
