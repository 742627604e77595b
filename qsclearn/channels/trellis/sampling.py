"""Simulating a causal trellis model. The carrier phase is continuous here, not on the grid."""

import numpy as np
import torch

from qsclearn.channels.densities import draw_tail
from qsclearn.channels.trellis.hidden import draw_states
from qsclearn.channels.trellis.losses import draw_losses
from qsclearn.channels.trellis.phase import turned
from qsclearn.channels.trellis.values import Values, branches_of
from qsclearn.engine.jit import compiled
from qsclearn.engine.trellis import gained
from qsclearn.records.symbols import Symbols


def draw(
    values: Values, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised samples [use, column] for the inputs `x` in sequences of these lengths; and the losses."""
    taps, bias, means, log_deviations, spread, earlier = (
        part.detach().cpu().numpy()
        for part in (
            *(values.filter, values.bias, values.means),
            *(values.log_deviations, values.spread, values.earlier),
        )
    )
    symbols = Symbols(x, x, lengths, None, values.inputs, 1)
    branches, positions, rank = branches_of(symbols, values.memory), symbols.positions(), means.shape[1]
    before = rng.choice(values.inputs, (len(lengths), values.memory), p=earlier / earlier.sum())
    states = np.repeat(before @ values.inputs ** np.arange(values.memory), lengths)
    early = positions < values.memory
    branches[early] += states[early] * values.inputs ** (positions[early] + 1) % len(means)

    z = rng.normal(size=(len(x), len(bias)))
    means, log_deviations = means[branches], log_deviations[branches]
    if values.states is not None:
        path = torch.from_numpy(draw_states(values.states, lengths, rng).astype(np.int64))
        means = gained(torch.from_numpy(means), values.states.gains.cpu()[path]).numpy()
        log_deviations = log_deviations + values.states.log_scales.cpu()[path].numpy()
    z[:, :rank] = means + np.exp(log_deviations)[:, None] * z[:, :rank]
    for columns in (slice(rank), slice(rank, None))[: 1 + (rank < len(bias))]:
        rare = rng.random(len(x)) < float(values.floor)
        z[rare, columns] = spread[columns] * draw_tail(int(rare.sum()), len(spread[columns]), rng)
    if values.phases > 1:
        moves = float(values.frequency) + float(values.phase_step) * rng.normal(size=len(x))
        moves[positions == 0] = rng.uniform(0, 2 * np.pi, np.count_nonzero(lengths))
        z = turned(torch.from_numpy(z), torch.from_numpy(moves.cumsum())).numpy()
    lost = np.zeros(len(x), bool)
    if values.survivals is not None:
        arrivals = 1.0 if values.arrivals is None else values.arrivals.cpu().numpy()[branches]
        lost = draw_losses(rng.random(len(x)) / arrivals, values.survivals.cpu().numpy(), positions)
    inverse = np.linalg.inv(taps[0])
    samples = (z - bias) @ inverse
    if len(taps) > 1:
        _autoregress(samples, -taps[1:] @ inverse, positions, float(values.limit), ~lost)
    return samples, lost


@compiled
def _autoregress(
    samples: np.ndarray, weights: np.ndarray, positions: np.ndarray, limit: float, usable: np.ndarray
) -> None:
    """In place, `samples[t] += sum_j samples[t - 1 - j] @ weights[j]`, over usable uses within the limit."""
    columns = samples.shape[1]
    for t in range(len(samples)):
        for lag in range(min(len(weights), positions[t])):
            if usable[t - 1 - lag]:
                for row in range(columns):
                    for column in range(columns):
                        samples[t, column] += samples[t - 1 - lag, row] * weights[lag, row, column]
        for column in range(columns):
            if abs(samples[t, column]) > limit:
                usable[t] = False
