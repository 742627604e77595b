"""Hidden states of the noise and the gain behind the filter. Each stream follows them on its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.sources import stationary
from qsclearn.engine.layer.register_kernel import Passes
from qsclearn.records.symbols import Symbols


class Chain(NamedTuple):
    """In state k, an estimate is `gains[k]` times the input, with `variances[k]` times the usual variance.

    `moves` [from, to] are the chances of the next state. Each sequence begins with the long-run shares.
    """

    gains: np.ndarray = np.ones(1)
    variances: np.ndarray = np.ones(1)
    moves: np.ndarray = np.ones((1, 1))

    @property
    def size(self) -> int:
        return len(self.gains)

    def shares(self) -> np.ndarray:
        uniform = torch.full((self.size,), 1 / self.size, dtype=torch.float64)
        return stationary(torch.tensor(self.moves.T), uniform).numpy()

    def _passes(self, likelihoods: np.ndarray, symbols: Symbols) -> Iterator[Passes]:
        start = self.shares()[None, None]
        for own in np.split(likelihoods.T, symbols.offsets[1:-1]):
            yield Passes(own.copy()[None, :, None], start, self.moves)

    def given_earlier(self, likelihoods: np.ndarray, symbols: Symbols) -> np.ndarray:
        """Each state's chance, from the `likelihoods` of the uses before it. Both are [state, use]."""
        if self.size == 1:
            return np.ones_like(likelihoods)
        return np.concatenate([each.messages[0, :-1, 0] for each in self._passes(likelihoods, symbols)]).T

    def given_others(self, likelihoods: np.ndarray, symbols: Symbols) -> np.ndarray:
        """The same from all other uses of its sequence, over the mean likelihood that this gives the use."""
        gradients = (each.gradients(np.ones(1))[0] for each in self._passes(likelihoods, symbols))
        return np.concatenate([each[0, :, 0] for each in gradients]).T

    def described(self, noise: float) -> HiddenStates:
        """For this rms `noise` at the usual variance."""
        stays = self.moves.diagonal().tolist()
        return HiddenStates.of(self.shares(), stays, noise * np.sqrt(self.variances), self.gains)
