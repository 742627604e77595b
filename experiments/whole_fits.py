"""Time whole fits against hmmlearn and dynamax, and the command's start: `python -m experiments.whole_fits`.

The data are outputs of a hidden Markov model, which all three can describe. A peer's time is that of the EM
steps which bring it within MARGIN of its best held-out likelihood; ours is that of the first `fit`, with
1, 2, 4, ... starts, that gets there too. Imports and compilation are left out. Needs the
benchmark extra.
"""

import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
from dynamax.hidden_markov_model import CategoricalHMM as DynamaxHMM
from hmmlearn.hmm import CategoricalHMM

import qsclearn
from experiments.tables import Row, complete

USES, TRAIN, TEST = 100_000, 70_000, 20_000
MARGIN = 0.001  # bits per use
ROUNDS, STEPS = 40, 5  # a peer is scored after every round of EM steps
Progress = Iterator[tuple[float, float]]


def outputs(states: int, symbols: int) -> np.ndarray:
    rng = np.random.default_rng([states, symbols])
    moves = 0.9 * np.eye(states) + 0.1 * rng.dirichlet(np.ones(states), states)
    emissions = rng.dirichlet(np.full(symbols, 0.5), states)
    truth = qsclearn.FiniteStateChannel.from_law(np.einsum("sy,st->yts", emissions, moves)[None])
    return qsclearn.simulate(truth, USES, seed=0).y.astype(int)[:, None]


def hmmlearn(y: np.ndarray, states: int, symbols: int) -> Progress:
    model = CategoricalHMM(
        states, n_features=symbols, n_iter=STEPS, tol=0, random_state=0, implementation="scaling"
    )
    for _ in range(ROUNDS):
        start = time.perf_counter()
        model.fit(y[:TRAIN]).init_params = ""
        yield time.perf_counter() - start, model.score(y[-TEST:])


def dynamax(y: np.ndarray, states: int, symbols: int) -> Progress:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    model = DynamaxHMM(states, 1, symbols)
    parameters, properties = model.initialize(jax.random.PRNGKey(0))
    steps = jax.jit(lambda now, data: model.fit_em(now, properties, data, num_iters=STEPS, verbose=False)[0])
    held_out = jax.jit(model.marginal_log_prob)
    for _ in range(2):  # the second call sees the types that the first one gives back
        jax.block_until_ready(steps(steps(parameters, y[:TRAIN]), y[:TRAIN]))
    for _ in range(ROUNDS):
        start = time.perf_counter()
        parameters = jax.block_until_ready(steps(parameters, y[:TRAIN]))
        yield time.perf_counter() - start, float(held_out(parameters, y[-TEST:]))


def compare(states: int, symbols: int) -> list[Row]:
    y, ours = outputs(states, symbols), []
    for starts in (1, 1, 2, 4, 8, 16, None):  # the first run loads the kernels
        start = time.perf_counter()
        result = qsclearn.fit(
            qsclearn.Record(None, y), model="classical", size=states, starts=starts, progress=False
        )
        ours.append((time.perf_counter() - start, result.log_likelihood.value))
    rows = []
    for peer in (hmmlearn, dynamax):
        seconds, nats = np.array(list(peer(y, states, symbols))).T
        bits = nats / np.log(2) / TEST
        goal = bits.max() - MARGIN
        rows.append(
            {
                "peer": peer.__name__,
                "peer_bits": bits.max(),
                "peer_seconds": seconds.cumsum()[np.argmax(bits >= goal)],
                "our_seconds": next((spent for spent, value in ours[1:] if value >= goal), None),
                "default_bits": ours[-1][1],
                "default_seconds": ours[-1][0],
            }
        )
    return rows


def start_up(words: str) -> Row:
    def once() -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "qsclearn", *words.split()], capture_output=True, check=False)
        return time.perf_counter() - start

    return {"seconds": min(once() for _ in range(5))}


if __name__ == "__main__":
    print(complete("start_up", [{"words": "--help"}, {"words": "fit run.csv --size 0"}], start_up))
    cases = [{"states": states, "symbols": symbols} for states in (4, 16) for symbols in (2, 8)]
    print(complete("whole_fits", cases, compare).to_string())
