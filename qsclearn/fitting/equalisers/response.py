"""A long, perhaps sparse, response: received[t] = sum over lags of sent[t - lag] @ taps[lag] + noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special
from scipy.sparse.linalg import LinearOperator, cg

_ROUNDS = 5  # the strong taps hide the weak ones, and mimic others, until they are fitted
_SETTLED = 0.01  # of the taps, that may still come or go
_WIDTHS = 1, 3, 9, 33, 129  # lags whose energies are judged together
_FALSE_TAP = 1e-3  # the chance for all lags together, at each width
_WORTH_A_TAP = 2.0  # times the energy of its own error, by Akaike's rule
_PRECISION = 0.2  # of the taps' statistical error, to which they are solved
_MOST_STEPS = 40
_LEAST_NOISE = 1e-8

Vetting = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Response(NamedTuple):
    """`taps` [lag, P, K] at the ascending `lags`, and the `residuals` [use, K], which are 0 where unread.

    `freedom` counts the real numbers that were fitted. It is `bent` if a nonlinearity was taken out first.
    """

    lags: np.ndarray
    taps: np.ndarray
    residuals: np.ndarray
    uses: int
    freedom: int
    bent: bool = False

    @property
    def energy(self) -> float:
        return float((np.abs(self.taps) ** 2).sum())


class Convolution:
    """The linear map from taps [lag, P, K] to outputs [use, K], and its adjoint. `sent` is [use, P]."""

    def __init__(self, sent: np.ndarray, reach: int) -> None:
        self.uses, self.size = len(sent), fft.next_fast_len(len(sent) + reach)
        self._spectra = fft.fft(sent.T, self.size)

    def __call__(self, lags: np.ndarray, taps: np.ndarray) -> np.ndarray:
        placed = np.zeros((*taps.shape[1:], self.size), complex)
        placed[..., lags] = taps.transpose(1, 2, 0)
        return fft.ifft((fft.fft(placed) * self._spectra[:, None]).sum(0))[:, : self.uses].T

    def adjoint(self, lags: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        products = self._spectra.conj()[:, None] * fft.fft(outputs.T, self.size)
        return fft.ifft(products)[..., lags].transpose(2, 0, 1)


def least_squares(
    convolution: Convolution, received: np.ndarray, read: np.ndarray, lags: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The taps [lag, P, K] that fit the uses which are `read`, and are 0 but where `kept` [lag, P]."""
    shape, free = (*kept.shape, received.shape[1]), kept[:, :, None]

    def normal(flat: np.ndarray) -> np.ndarray:
        outputs = convolution(lags, flat.reshape(shape)) * read[:, None]
        return (convolution.adjoint(lags, outputs) * free).ravel()

    target = (convolution.adjoint(lags, received * read[:, None]) * free).ravel()
    operator, power = LinearOperator((len(target),) * 2, normal, dtype=complex), _power(received[read])
    taps = np.zeros_like(target)
    for _ in range(2):  # how precise they must be depends on the noise, which the first pass shows
        enough = _PRECISION * np.sqrt(power.sum() * read.sum() * kept.sum())
        taps = cg(operator, target, taps, rtol=0, atol=enough / 10, maxiter=_MOST_STEPS)[0]
        power = _power((received - convolution(lags, taps.reshape(shape)))[read])
    return taps.reshape(shape)


def _power(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) ** 2).mean(0) + _LEAST_NOISE


def standing_out(energies: np.ndarray, freedom: int) -> np.ndarray:
    """Where `energies` [lag, P] exceed chance, alone or together. Noise gives chi-squared ones of mean 1."""
    kept = np.zeros(energies.shape, bool)
    for width in _WIDTHS:
        chance = special.chdtri(width * freedom, _FALSE_TAP / energies.size) / (width * freedom)
        least = max(chance, _WORTH_A_TAP)
        # A strong tap lends its neighbours some credit, but must not carry them.
        local = ndimage.uniform_filter1d(np.where(kept, energies.clip(max=1.3 * least), energies), width, 0)
        kept |= local > least
    return kept


def _with_history(
    positions: np.ndarray, ahead: np.ndarray, usable: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """The uses whose inputs at all these lags were recorded, unless too few are."""
    whole = usable & (positions >= lags.max(initial=0)) & (ahead >= -lags.min(initial=0))
    return whole if 2 * whole.sum() > usable.sum() else usable


def _covariance(residuals: np.ndarray, read: np.ndarray) -> np.ndarray:
    return residuals.T.conj() @ residuals / read.sum() + _LEAST_NOISE * np.eye(residuals.shape[1])


def _of_low_rank(taps: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, int]:
    """Less the shapes in time that only noise has, and how many numbers that leaves.

    Paths often share one shape, as two polarisations share the dispersion. `errors` [K, K] are a tap's.
    """
    if not len(taps):
        return taps, 0
    root, count = np.linalg.cholesky(errors).conj().T, int(np.count_nonzero(taps))
    shapes, sizes, paths = np.linalg.svd(
        (taps @ np.linalg.inv(root)).reshape(len(taps), -1), full_matrices=False
    )
    each = len(taps) + int(taps.any(0).sum())
    rank = max(int((sizes**2 > _WORTH_A_TAP * each).sum()), 1)
    if rank * each >= count:
        return taps, count
    return (shapes[:, :rank] * sizes[:rank] @ paths[:rank]).reshape(taps.shape) @ root, rank * each


def find_response(
    sent: np.ndarray,
    usable: np.ndarray,
    lengths: np.ndarray,
    reach: int,
    received: np.ndarray,
    vetted: Vetting = lambda _, kept: kept,
) -> Response:
    """The taps within +-`reach` that stand out from the noise.

    Args:
        sent, received: [use, P] of mean 0 and about unit power, and [use, K] of mean 0.
        usable: [use], where `received` holds a sample.
        lengths: of the sequences.
        vetted: takes the energies [lag, P] and where they stand out, and gives those to keep.
    """
    convolution, lags = Convolution(sent, reach), np.arange(-reach, reach + 1)
    positions = np.arange(len(sent)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    ahead = np.repeat(lengths, lengths) - positions - 1
    taps = np.zeros((len(lags), sent.shape[1], received.shape[1]), complex)
    kept, read, residuals = np.zeros(taps.shape[:2], bool), usable, received * usable[:, None]
    freedom = received.shape[1] * (1 + np.iscomplexobj(received))
    for _ in range(_ROUNDS):
        rough = taps + convolution.adjoint(lags, residuals) / read.sum()
        # Samples of one use may share their noise, which must not count several times.
        energies = (rough @ np.linalg.inv(_covariance(residuals, read)) * rough.conj()).real.mean(
            2
        ) * read.sum()
        found = vetted(energies, standing_out(energies, freedom))
        if (found ^ kept).sum() <= _SETTLED * kept.sum():
            break
        kept, read = found, _with_history(positions, ahead, usable, lags[found.any(1)])
        taps = least_squares(convolution, received, read, lags, kept)
        residuals = (received - convolution(lags, taps)) * read[:, None]
        residuals = residuals if np.iscomplexobj(received) else residuals.real
    taps, count = _of_low_rank(taps[kept.any(1)], _covariance(residuals, read) / read.sum())
    return Response(
        lags[kept.any(1)], taps, residuals, int(read.sum()), count * (1 + np.iscomplexobj(received))
    )
