"""The best model of a fit that is still running."""

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.rates.estimates import Estimate
from qsclearn.records.symbols import Symbols
from qsclearn.training.progress import Progress
from qsclearn.training.validation import Validation


class Leader:
    """The model that leads on the validation part, for the progress bar and for a fit that is interrupted.

    Attributes:
        channel: a copy of it, or None.
        estimate: its objective on the validation part.
        is_chosen: whether the choice is over.
    """

    def __init__(self, progress: Progress) -> None:
        self.progress, self._score, self.is_chosen = progress, np.zeros(0), False
        self.channel: Channel | None = None
        self.estimate: Estimate | None = None
        self._uses: Symbols | None = None

    def set(self, channel: Channel, score: np.ndarray, validation: Validation) -> None:
        self.channel, self._score, self._uses = channel.copy(), score, validation.symbols
        self.estimate = validation.mean(score)
        self.progress.report(self.estimate.value)

    def offer(self, channel: Channel, score: np.ndarray, validation: Validation) -> None:
        """Take this model if it leads beyond the noise. At another delay, the uses can't be paired."""
        if self.estimate is None or (
            validation.beats(score, self._score)
            if validation.symbols is self._uses
            else validation.mean(score).value > self.estimate.value
        ):
            self.set(channel, score, validation)
