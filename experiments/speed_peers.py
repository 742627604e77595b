"""What hmmlearn and dynamax need for the same job. Each step returns the log-likelihood in bits."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_smoother
from hmmlearn.hmm import CategoricalHMM, GaussianHMM

from experiments.speed_cases import Hmm
from experiments.speed_links import GaussianHmm

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)


def hmmlearn_step(hmm: Hmm, symbols: np.ndarray) -> Callable[[], float]:
    """One EM step, whose expected counts are the gradient."""
    column, lengths = symbols.reshape(-1, 1).astype(np.int64), [symbols.shape[1]] * len(symbols)
    size, features = hmm.emissions.shape

    def step() -> float:
        peer = CategoricalHMM(size, n_features=features, n_iter=1, init_params="", implementation="scaling")
        peer.startprob_, peer.transmat_, peer.emissionprob_ = hmm
        return peer.fit(column, lengths).monitor_.history[0] / math.log(2)

    return step


def dynamax_step(hmm: Hmm, symbols: np.ndarray) -> Callable[[], float]:
    """The compiled smoother with its transition counts, mapped over the shots."""

    @jax.jit
    def smooth(start: jax.Array, moves: jax.Array, emissions: jax.Array, shots: jax.Array) -> tuple:
        def one(shot: jax.Array) -> tuple:
            posterior = hmm_smoother(start, moves, jnp.log(emissions).T[shot])
            return posterior.marginal_loglik, posterior.trans_probs, posterior.smoothed_probs

        return one(shots[0]) if len(shots) == 1 else jax.vmap(one)(shots)

    arrays = [jnp.asarray(array) for array in (*hmm, symbols.astype(np.int32))]
    return lambda: float(np.sum(np.asarray(jax.block_until_ready(smooth(*arrays))[0]))) / math.log(2)


def hmmlearn_gaussian_step(hmm: GaussianHmm, samples: np.ndarray) -> Callable[[], float]:
    """The densities and the forward-backward pass of its E step, without the expected counts."""
    peer = GaussianHMM(len(hmm.start), "diag", init_params="", implementation="scaling")
    peer.startprob_, peer.transmat_, peer.means_ = hmm.start, hmm.moves, hmm.means[hmm.blobs]
    peer.n_features, peer.covars_ = samples.shape[1], np.full(peer.means_.shape, hmm.deviation**2)
    return lambda: peer._fit_scaling(samples)[1] / math.log(2)  # noqa: SLF001


def dynamax_gaussian_step(hmm: GaussianHmm, samples: np.ndarray) -> Callable[[], float]:
    """The compiled smoother, without transition counts. Each distinct Gaussian is evaluated once."""

    @jax.jit
    def smooth(start: jax.Array, moves: jax.Array, means: jax.Array, outputs: jax.Array) -> tuple:
        densities = jax.scipy.stats.norm.logpdf(outputs[:, None], means, hmm.deviation).sum(-1)
        posterior = hmm_smoother(start, moves, densities[:, hmm.blobs])
        return posterior.marginal_loglik, posterior.smoothed_probs

    arrays = [jnp.asarray(array) for array in (*hmm[:3], samples)]
    return lambda: float(jax.block_until_ready(smooth(*arrays))[0]) / math.log(2)
