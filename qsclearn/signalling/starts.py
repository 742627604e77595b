"""Where the optimisation of a block's rate begins."""

from dataclasses import replace

import numpy as np

from qsclearn import limits
from qsclearn.channels.physical import MemoryChannel
from qsclearn.signalling.contexts import components
from qsclearn.signalling.parameters import Ensemble, Povm, vectors_of
from qsclearn.signalling.problem import Problem, Scheme

_MOST_PAIRS = 64  # of a state and an outcome; with more, blocks are too short to show a memory
_MOST_ENTRIES = 1 << 21  # in the matrices of all starts
_ENTRY_BYTES = 256  # with the gradient's intermediates


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _valid(kind: type[Ensemble | Povm], vectors: np.ndarray) -> np.ndarray:
    return kind(vectors[None])()[0].detach().numpy()


def shaken(scheme: Scheme, share: float, rng: np.random.Generator) -> Scheme:
    """With this share of a random table mixed in, which leaves saddle points and lifts zeros."""
    other = rng.exponential(size=scheme.table.shape) * scheme.contexts.allowed
    return replace(scheme, table=(1 - share) * scheme.table + share * other / other.sum(1, keepdims=True))


def alphabet_sizes(channel: MemoryChannel) -> list[tuple[int, int]]:
    """The numbers of states and outcomes to try. Without memory, A**2 and B**2 always suffice (Davies)."""
    sizes = []
    for extra in range(max(channel.dimensions) ** 2):
        x, y = (
            min(dimension + extra, dimension**2) if fixed is None else len(fixed)
            for fixed, dimension in zip((channel.ensemble, channel.povm), channel.dimensions, strict=True)
        )
        if not extra or channel.size == 1 or x * y <= _MOST_PAIRS:
            sizes.append((x, y))
    return list(dict.fromkeys(sizes))


def how_many(channel: MemoryChannel, inputs: int, for_qubit: int) -> int:
    """More starts for a larger system, which has more optima, while their matrices stay small."""
    entries = inputs * (channel.dimensions[1] * channel.dimension) ** 2
    limits.check_memory("Optimising this channel's states", _ENTRY_BYTES * entries, "Use a smaller block.")
    return max(min(for_qubit * max(channel.dimensions) // 2, _MOST_ENTRIES // entries), 1)


def random_scheme(
    problem: Problem, inputs: int, outputs: int, rng: np.random.Generator, smaller: Scheme | None = None
) -> Scheme:
    """Random states and a random POVM, where they are free; or those of `smaller`, with random ones added."""
    channel = problem.channel
    assert isinstance(channel, MemoryChannel)
    ensemble, povm = channel.ensemble, channel.povm
    if ensemble is None:
        vectors = _gaussian(rng, inputs, channel.dimensions[0])
        if smaller is not None and smaller.ensemble is not None:
            vectors[: len(smaller.ensemble)] = vectors_of(smaller.ensemble)
        elif problem.budget is not None:  # some state must be cheap enough
            vectors[0] = np.linalg.eigh(problem.budget.costs)[1][:, 0]
        ensemble = _valid(Ensemble, vectors)
    if povm is None:
        vectors = _gaussian(rng, outputs, channel.dimensions[1])
        if smaller is not None and smaller.povm is not None:
            vectors *= 0.1
            vectors[: len(smaller.povm)] = vectors_of(smaller.povm)
        povm = _valid(Povm, vectors)
    contexts = components(inputs, ())[0] if problem.contexts is None else problem.contexts
    return Scheme(contexts, contexts.most_random()[0], ensemble, povm)


def _weightiest(matrices: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of so many matrices. Each in turn, the one that is rare or much like another is dropped."""
    units = matrices / np.trace(matrices, axis1=1, axis2=2).real.clip(1e-300)[:, None, None]
    distances = 1 - np.einsum("kij,lji->kl", units, units).real + np.diag(np.full(len(units), np.inf))
    kept = np.arange(len(units))
    while len(kept) > count:
        kept = np.delete(kept, (weights[kept] * distances[np.ix_(kept, kept)].min(1)).argmin())
    return kept


def pruned(scheme: Scheme, inputs: int, outputs: int) -> Scheme:
    """A start with fewer states and outcomes, of those that are free."""
    assert scheme.ensemble is not None and scheme.povm is not None
    if outputs < len(povm := scheme.povm):
        kept = _weightiest(povm, np.trace(povm, axis1=1, axis2=2).real, outputs)
        scheme = replace(scheme, povm=povm[kept])
    if inputs < scheme.contexts.inputs:
        kept = _weightiest(np.asarray(scheme.ensemble), scheme.table[0], inputs)
        table, ensemble = scheme.table[:, kept], np.asarray(scheme.ensemble)[kept]
        scheme = Scheme(components(inputs, ())[0], table / table.sum(), ensemble, scheme.povm)
    return scheme
