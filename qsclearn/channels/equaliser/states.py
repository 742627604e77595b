"""Hidden states of the noise and the gain behind the filter. Each stream follows them on its own."""

from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.hidden_states import HiddenState, HiddenStates
from qsclearn.channels.sources import stationary
from qsclearn.engine.layer.register_kernel import Passes


class Chain(NamedTuple):
    """In state k, an estimate is `gains[k]` times the input, with `variances[k]` times the usual variance.

    `moves` [from, to] are the chances of the next state. The chain runs on from one sequence to the next.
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

    def _passes(self, likelihoods: np.ndarray) -> Passes:
        return Passes(likelihoods.T.copy()[None, :, None], self.shares()[None, None], self.moves)

    def given_earlier(self, likelihoods: np.ndarray) -> np.ndarray:
        """Each state's chance, from the `likelihoods` of the uses before it. Both are [state, use]."""
        if self.size == 1:
            return np.ones_like(likelihoods)
        return self._passes(likelihoods).messages[0, :-1, 0].T

    def given_others(self, likelihoods: np.ndarray) -> np.ndarray:
        """The same from those of all other uses, up to a factor for each use."""
        return self._passes(likelihoods).gradients(np.ones(1))[0][0, :, 0].T

    def described(self, noise: float) -> HiddenStates:
        """For this rms `noise` at the usual variance."""
        shares = self.shares()
        gains = self.gains / self.gains[shares.argmax()]
        dwells = [1 / (1 - stay) if stay < 1 else None for stay in self.moves.diagonal().tolist()]
        columns = shares, dwells, noise * np.sqrt(self.variances), np.abs(gains), np.angle(gains)
        rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
        return HiddenStates(tuple(HiddenState(*row) for row in rows))
