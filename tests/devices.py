"""Devices with a classical state, simulated and rated in plain NumPy, and the ways of recording them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from qsclearn import Record


@dataclass(frozen=True)
class Device:
    """Binary inputs. A use draws a level with `chances[x, state, level]`, and then the next state.

    With `noise`, the output is that level plus Gaussian noise. `losses[x, state]` is the chance of no output.
    """

    start: np.ndarray
    moves: np.ndarray  # [x, state, next state]
    chances: np.ndarray
    levels: np.ndarray
    noise: float = 0.0
    losses: np.ndarray | float = 0.0

    def losing(self, losses):
        return replace(self, losses=np.broadcast_to(losses, self.moves.shape[:2]))

    def run(self, x, rng):
        """The outputs for inputs [shot, time], with NaN where they are lost."""

        def draw(laws):
            return (rng.random((len(laws), 1)) > laws.cumsum(1)[:, :-1]).sum(1)

        losses = np.broadcast_to(self.losses, self.moves.shape[:2])
        state, y = draw(np.tile(self.start, (len(x), 1))), np.empty(x.shape)
        for t, sent in enumerate(x.T):
            y[:, t] = self.levels[draw(self.chances[sent, state])] + self.noise * rng.normal(size=len(x))
            y[rng.random(len(x)) < losses[sent, state], t] = np.nan
            state = draw(self.moves[sent, state])
        return y

    def information(self, priors, y, x):
        """log2 W(y | x) - log2 (QW)(y) for each shot, where `priors[time, x]` is Q."""
        given, summed = (np.tile(self.start, (len(y), 1)) for _ in range(2))
        bits = np.zeros(len(y))
        for t, output in enumerate(y.T):
            distances = np.nan_to_num(output)[:, None] - self.levels
            fits = norm.pdf(distances, scale=self.noise) if self.noise else distances == 0
            arrived = np.einsum("xsl,nl->nxs", self.chances, fits) * (1 - self.losses)
            factors = np.where(np.isnan(output)[:, None, None], self.losses, arrived)
            given = np.einsum("nx,ns,nxs,xst->nt", np.eye(2)[x[:, t]], given, factors, self.moves)
            summed = np.einsum("x,ns,nxs,xst->nt", priors[t], summed, factors, self.moves)
            bits += np.log2(given.sum(1) / summed.sum(1))
            given, summed = given / given.sum(1, keepdims=True), summed / summed.sum(1, keepdims=True)
        return bits


def bursts(noise=0.0):
    """It starts in a good state, and is mostly in a bad one later."""
    flips = np.array([0.01, 0.3])
    chances = np.array([np.c_[1 - flips, flips], np.c_[flips, 1 - flips]])
    moves = np.tile([[0.85, 0.15], [0.1, 0.9]], (2, 1, 1))
    return Device(np.array([1.0, 0]), moves, chances, np.array([-1.0, 1]), noise)


def interference(noise=0.7):
    """y = x[t] + 0.6 x[t - 1] + noise, for inputs of -1 and 1."""
    moves = np.eye(2)[:, None].repeat(2, 1)
    return Device(np.full(2, 0.5), moves, np.eye(4).reshape(2, 2, 4), np.array([-1.6, -0.4, 0.4, 1.6]), noise)


@dataclass(frozen=True)
class Recording:
    """Shots of this `length` or one long sequence, with a `latency`, and a pilot in each `frame`."""

    length: int | None = None
    latency: int = 0
    frame: int | None = None
    counted: bool = False

    def _priors(self, length):
        priors = np.full((length, 2), 0.5)
        if self.frame:
            priors[:: self.frame] = [0, 1]
        return priors

    def _inputs(self, shots, length, rng):
        return (rng.random((shots, length)) < self._priors(length)[:, 1]).astype(int)

    def record(self, device, uses, rng):
        length = self.length or uses
        x = self._inputs(uses // length, length, rng)
        y = device.run(x, rng)
        if self.latency:
            earlier = device.run(rng.integers(0, 2, (len(x), self.latency)), rng)
            y = np.hstack([earlier, y[:, : -self.latency]])
        if not self.counted:
            return Record(x, y) if self.length else Record(x[0], y[0])
        rows, counts = np.unique(np.hstack([x, np.nan_to_num(y, nan=9)]), axis=0, return_counts=True)
        x, y = np.hsplit(rows, 2)
        return Record(x.astype(int), np.where(y == 9, np.nan, y), counts=counts)

    def rate(self, device, rng, uses=400_000):
        """The true rate of such a record, with a standard error of about 0.002."""
        length = self.length or 1000
        x = self._inputs(uses // length, length, rng)
        y = device.run(x, rng)[:, : length - self.latency]
        return device.information(self._priors(length), y, x).mean() / length
