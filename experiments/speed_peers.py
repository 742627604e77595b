"""What hmmlearn and dynamax need for the same job. Each step returns the log-likelihood in bits."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_smoother
from hmmlearn.hmm import CategoricalHMM

from experiments.speed_cases import Hmm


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
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def smooth(start: jax.Array, moves: jax.Array, emissions: jax.Array, shots: jax.Array) -> tuple:
        def one(shot: jax.Array) -> tuple:
            posterior = hmm_smoother(start, moves, jnp.log(emissions).T[shot])
            return posterior.marginal_loglik, posterior.trans_probs, posterior.smoothed_probs

        return one(shots[0]) if len(shots) == 1 else jax.vmap(one)(shots)

    arrays = [jnp.asarray(array) for array in (*hmm, symbols.astype(np.int32))]
    return lambda: float(np.sum(np.asarray(jax.block_until_ready(smooth(*arrays))[0]))) / math.log(2)
