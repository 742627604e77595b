"""Real signals [signal, time], derived from inputs or outputs, whose correlation shows how the two align."""

import numpy as np

PLAINER = 2  # products of samples smear a peak, so they are used only if they correlate this much more
_COMMON = 4  # symbols that get a signal of their own; each costs a Fourier transform for every output signal
_MOST = 16  # principal components kept, for the same reason
_CLIP = 4  # times the upper quartile of the deviations: 4.6 standard deviations of Gaussian noise
_LEAST_BLOCK = 64  # samples; among fewer, outliers could fill a quarter by chance
_NEGLIGIBLE = 1e-9  # signals are of order 1, so a size or a relative variance below this is rounding


def indicators(values: np.ndarray, size: int) -> np.ndarray:
    """Where each of the commonest of `size` symbols occurs."""
    common = np.argsort(-np.bincount(values[values < size], minlength=size), kind="stable")[:_COMMON]
    return values == common[:, None]


def sums_by(groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The sums of real `values` [use, column] in each of at least `count` groups, as [group, column]."""
    return np.stack([np.bincount(groups, column, count) for column in values.T], 1)


def constellation_signals(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of the points that were sent, at zero mean and unit power."""
    sent = np.asarray(points, complex)[x]
    sent = (sent - sent.mean()) / (sent.std() or 1)
    return np.stack([sent.real, sent.imag])


def centred(signals: np.ndarray, present: np.ndarray) -> np.ndarray:
    """With mean zero where `present`, and zero elsewhere."""
    return (signals - signals[:, present].sum(1, keepdims=True) / max(present.sum(), 1)) * present


def clipped(samples: np.ndarray, present: np.ndarray, blocks: int = 1) -> np.ndarray:
    """Centred samples within +-1, with outliers clipped so that they can't dominate a correlation.

    The strongest of `blocks` stretches sets the limit, so that a burst in a quiet capture is no outlier.
    """
    signals = samples.astype(float, order="C")
    for signal in signals:
        signal -= np.median(signal[present])
        deviations = np.abs(signal[present & (signal != 0)])
        if len(deviations):
            length = max(len(deviations) // blocks, min(len(deviations), _LEAST_BLOCK))
            stretches = deviations[: len(deviations) // length * length].reshape(-1, length)
            limit = _CLIP * np.quantile(stretches, 0.75, axis=1).max()
            np.clip(signal, -limit, limit, out=signal)
    signals = centred(signals, present)
    return signals / (np.abs(signals).max() or 1)


def phase_invariants(signals: np.ndarray, lag: int = 1) -> np.ndarray:
    """|z_t|^2 and z_t conj(z_{t - lag}), which a slowly turning phase leaves alone, summed over the samples.

    An even number of signals is taken as pairs of real and imaginary parts.
    """
    z = signals if len(signals) % 2 else signals[::2] + 1j * signals[1::2]
    products = (z * np.roll(z, lag, axis=1).conj()).sum(0)
    return np.stack([(signals**2).sum(0), products.real, products.imag])


def whitened(signals: np.ndarray) -> np.ndarray:
    """Uncorrelated signals of unit power that span the centred ones; none if those are all zero."""
    moments = signals @ signals.T / signals.shape[1]
    sizes = np.sqrt(np.diag(moments))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _NEGLIGIBLE)
    variances, axes = np.linalg.eigh(moments * np.outer(scales, scales))
    kept = np.flatnonzero(variances > _NEGLIGIBLE * variances.max(initial=1))[-_MOST:]
    return (axes[:, kept] / np.sqrt(variances[kept])).T * scales @ signals


def innovations(signals: np.ndarray, order: int, lag: int = 1) -> np.ndarray:
    """Centred signals less their linear prediction from `order` earlier values `lag` apart, whitened."""
    signals = whitened(signals)
    size = signals.shape[1]
    order = min(order, (size - 1) // lag)
    if not (order and len(signals)):
        return signals
    # The Yule-Walker equations: moments[n] is the sum of s[t] s[t - n * lag]^T.
    moments = [signals[:, n * lag :] @ signals[:, : size - n * lag].T for n in range(order + 1)]
    past = np.block(
        [[moments[j - i] if j >= i else moments[i - j].T for j in range(order)] for i in range(order)]
    )
    weights = np.linalg.lstsq(past, np.hstack(moments[1:]).T, rcond=_NEGLIGIBLE)[0]
    residuals = signals.copy()
    for n, block in enumerate(np.split(weights, order), 1):
        residuals[:, n * lag :] -= block.T @ signals[:, : -n * lag]
    return whitened(residuals)
