"""Time `log_prob` with its gradient, and measure its memory: `python -m experiments.speed_layer`.

It takes 80 seconds, needs the benchmark extra, and writes experiments/results/speed_layer.csv. The two
sides of a ratio take turns, and each counts with its least processor time. qsclearn gets one thread.
"""

import math
import resource
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import torch
from dynamax.hidden_markov_model import hmm_filter

import qsclearn
from experiments.tables import RESULTS, Row
from qsclearn.channels.base import Channel

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)

SHOTS, ONE_SEQUENCE = (5000, 20), (1, 100_000)
_SECONDS = 2.5  # for each comparison


def side_by_side(ours: Callable[[], object], other: Callable[[], object]) -> Row:
    steps, least = (ours, other), [math.inf, math.inf]
    for step in steps:
        step()
    stop, turns = time.process_time() + _SECONDS, 0
    while turns < 2 or time.process_time() < stop:
        for side in 0, 0, 1, 1:  # the second run finds its data in the cache
            begin = time.process_time()
            steps[side]()
            least[side] = min(least[side], time.process_time() - begin)
        turns += 1
    return {"log_prob, ms": 1e3 * least[0], "other, ms": 1e3 * least[1], "ratio": least[0] / least[1]}


def with_indices(channel: Channel) -> Row:
    """Against `log_likelihood` of the same shots. That has encoded and planned its record beforehand."""
    x = torch.randint(channel.inputs, SHOTS)
    y = channel.sample(x)
    record = qsclearn.Record(np.array(channel.input_labels)[x], y)
    bits = channel.log_prob(x, y).sum() / (x.numel() * math.log(2))
    torch.testing.assert_close(bits, channel.log_likelihood(record))
    return side_by_side(
        lambda: channel.log_prob(x, y).sum().backward(), lambda: channel.log_likelihood(record).backward()
    )


def with_weights(size: int, shape: tuple[int, int]) -> Row:
    """Against dynamax's compiled gradient, in the parameters and the weights.

    The state moves whatever the input, so dynamax needs only one matrix. We gain nothing from that.
    """
    rng = np.random.default_rng(size)
    start, emissions = rng.dirichlet(np.ones(size)), rng.dirichlet(np.ones(2), (2, size)).mT  # [x, y, state]
    moves = 0.8 * np.eye(size) + 0.2 * rng.dirichlet(np.ones(size), size)
    channel = qsclearn.FiniteStateChannel.from_law(emissions[:, :, None] * moves.T, start)
    weights = torch.from_numpy(rng.dirichlet(np.ones(2), shape)).requires_grad_()
    y = channel.sample(weights.detach())

    def total(start: jax.Array, moves: jax.Array, emissions: jax.Array, weights: jax.Array, y: jax.Array):
        def one(weights: jax.Array, y: jax.Array) -> jax.Array:
            mixed = jnp.einsum("tx,xts->ts", weights, emissions[:, y])
            return hmm_filter(start, moves, jnp.log(mixed)).marginal_loglik

        return one(weights[0], y[0]) if len(y) == 1 else jax.vmap(one)(weights, y).sum()

    def ours() -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(channel.log_prob(weights, y).sum(), [*channel.parameters(), weights])

    gradient = jax.jit(jax.grad(total, (0, 1, 2, 3)))
    arrays = [jnp.asarray(array) for array in (start, moves, emissions, weights.detach().numpy(), y.numpy())]
    np.testing.assert_allclose(ours()[-1], gradient(*arrays)[-1], rtol=1e-8)
    return side_by_side(ours, lambda: jax.block_until_ready(gradient(*arrays)))


def memory() -> Iterator[Row]:
    """The growth of the process's peak, so this must come first, and each length after a shorter one."""
    channel, peaks = qsclearn.QuantumStateChannel(2, 2, 4, seed=0), {}
    for uses in 100, 1_000_000, 2_000_000, 4_000_000:
        weights = torch.full((1, uses, 2), 0.5, dtype=torch.float64, requires_grad=True)
        channel.log_prob(weights, torch.randint(2, (1, uses))).backward()
        peaks[uses] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if uses > 100:
            yield {"case": f"weights, D = 16, 1 x {uses}", "bytes a use": (peaks[uses] - peaks[100]) / uses}


def rows() -> Iterator[Row]:
    yield from memory()
    channels = {f"quantum, D = {d * d}": qsclearn.QuantumStateChannel(2, 2, d, seed=0) for d in (2, 4, 8)}
    channels |= {f"classical, D = {d}": qsclearn.FiniteStateChannel(2, 2, d, seed=0) for d in (4, 16)}
    channels |= {name: qsclearn.example(name) for name in ("qubit-iq-readout", "epr4", "phase-noise")}
    for name, channel in channels.items():
        yield {"case": f"indices, {name}", "other": "log_likelihood"} | with_indices(channel)
    for shape in SHOTS, ONE_SEQUENCE:
        for size in 4, 16:
            case = f"weights, D = {size}, {shape[0]} x {shape[1]}"
            yield {"case": case, "other": "dynamax"} | with_weights(size, shape)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    table = pd.DataFrame(rows())
    table.to_csv(RESULTS / "speed_layer.csv", index=False, float_format="%.3g")
    print(table.to_string(index=False, na_rep="", float_format="%.2f"))


if __name__ == "__main__":
    main()
