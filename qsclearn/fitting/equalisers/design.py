"""The filter of least squared error for a response, and the feedback that whitens its error.

Both are made for independent inputs, so neither can profit from a pattern in the record's.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

_ORDERS = 0, 1, 2, 4, 8, 16, 32  # of the noise's autoregression
_MOST_TERMS = 128  # its order times the columns
_GRID = 16  # times the response's span: the inverse of an echo is a train of them
_GRIDS = 1024, 1 << 16
_LOST = 1e-3  # of the error's power, that the taps which are cut off at either end may hold
_LEAST_NOISE = 1e-8


class Design(NamedTuple):
    """As in `Stages`. `freedom` counts the numbers that describe the noise."""

    taps: np.ndarray
    lead: int
    feedback: np.ndarray
    freedom: int


def _autoregression(noise: np.ndarray, uses: int) -> tuple[np.ndarray, np.ndarray]:
    """By the Yule-Walker equations and Schwarz's rule: a whitening filter [lag, C, C], and what it leaves."""
    size, columns = noise.shape
    orders = [order for order in _ORDERS if order * columns <= min(_MOST_TERMS, uses // 20)]
    moments = [noise[: size - lag].T @ noise[lag:] / uses for lag in range(orders[-1] + 1)]
    moments[0] += _LEAST_NOISE * np.eye(columns)
    lags = range(len(moments))
    joint = np.block([[moments[i - j] if i >= j else moments[j - i].T for j in lags] for i in lags])
    fits = []
    for order in orders:
        past = slice(columns, (order + 1) * columns)
        weights = np.linalg.solve(joint[past, past], joint[past, :columns])
        left = moments[0] - joint[:columns, past] @ weights
        cost = uses * np.linalg.slogdet(left)[1] + weights.size * np.log(uses)
        fits.append((cost, np.vstack([np.eye(columns), -weights]).reshape(-1, columns, columns), left))
    return min(fits, key=lambda fit: fit[0])[1:]


def _ends(energies: np.ndarray, allowed: float) -> int:
    """How many of the first `energies` sum to no more than is `allowed`."""
    return int(np.searchsorted(energies.cumsum(), allowed))


def design(
    lags: np.ndarray, response: np.ndarray, powers: np.ndarray, noise: np.ndarray, uses: int
) -> Design:
    """All in real numbers, a complex input as its two parts in turn.

    Args:
        lags, response: [lag], and what each part of each stream adds to the samples as [lag, S, part, C].
        powers: [part, part], the covariance of a stream's parts.
        noise: [use, C], which is 0 but for so many `uses`.
    """
    _, streams, parts, columns = response.shape
    size = fft.next_fast_len(int(np.clip(_GRID * np.abs(lags).max(initial=0), *_GRIDS)))
    placed = np.zeros((size, streams * parts, columns))
    placed[lags] = response.reshape(len(lags), *placed.shape[1:])
    whitening, left = _autoregression(noise, uses)
    white = fft.fft(whitening, size, axis=0) @ np.linalg.inv(np.linalg.cholesky(left)).T
    link = fft.fft(placed, axis=0) @ white
    matched = link.conj().swapaxes(1, 2)
    errors = np.linalg.inv(np.kron(np.eye(streams), np.linalg.inv(powers)) + link @ matched)
    joined = np.kron(
        np.eye(streams), np.array([[1], [1j]])[:parts]
    )  # from the parts to each stream's complex number
    taps = fft.fftshift(fft.ifft(white @ matched @ errors, axis=0).real, 0) @ joined
    spectra = (joined.conj().T @ errors @ joined).diagonal(axis1=1, axis2=2).real

    allowed, energies = _LOST * spectra.mean(), (np.abs(taps) ** 2).sum((1, 2))
    first, last = (
        min(_ends(energies, allowed), size // 2),
        max(size - _ends(energies[::-1], allowed), size // 2 + 1),
    )
    # The causal part of the cepstrum gives the monic filter that whitens each stream's error.
    cepstra = fft.ifft(np.log(spectra), axis=0)[: size // 2]
    cepstra[0] = 0
    feedback = -fft.ifft(np.exp(-fft.fft(cepstra, size, axis=0)), axis=0)[1 : size // 2]
    needed = len(feedback) - _ends((np.abs(feedback[::-1]) ** 2).sum(1), _LOST)
    return Design(taps[first:last] + 0j, size // 2 - first, feedback[:needed], whitening.size)
