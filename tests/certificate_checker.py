"""The upper bound that a file of `capacity --out` proves.

    python tests/certificate_checker.py FILE [WORD ...]

The words are the forbidden ones, as indices of inputs, such as 1,1. It uses nothing of qsclearn.
Classical states are taken as diagonal matrices.

The file has these keys, each after "certificate/", unless the bound only counts the words that can be sent or
received. Figures are in bits for each use of the file's channel. Words are numbered with the oldest symbol as
the highest digit. An observable is a value for each classical state, or a Hermitian matrix.

    bound                the upper bound
    words                [word, w]: the input words that hold no forbidden one
    test_law             R, as [y_1..y_(w-1), y_w]
    potentials           an observable V for each x_1..x_(w-1)
    entropies            quantum: for each word, an observable that is at least the first term below, in
                         every state
    corners              optional, for a qubit: Bloch vectors whose hull holds the ball, and at which
                         `entropies` is checked
    excess_costs, price  optional: each input's cost less the limit, and a multiplier of 0 or more

Let s be the memory's state before a word x, and T[x] a use whose output is ignored. For every x and s,
`bound` is at least

    -H(Y_w | Y_1..Y_(w-1), x, s) - E log2 R(Y_w | Y_1..Y_(w-1))
        + V[x_2..x_w] . T[x_1] s - V[x_1..x_(w-1)] . s - price excess_costs[x_w]
"""

import itertools
import sys

import numpy as np
from scipy.linalg import eigh
from scipy.spatial import ConvexHull
from scipy.special import xlogy

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SLACK = 2e-8  # bits of round-off in an entropy term


def times_logarithm(matrices):
    values, vectors = np.linalg.eigh(matrices)
    values = values.clip(0)[..., None, :]
    return (vectors * xlogy(values, values)) @ vectors.conj().swapaxes(-1, -2) / np.log(2)


def is_above_at_corners(claimed, effects, corners):
    assert ConvexHull(corners).equations[:, -1].max() <= -1, "the polytope must hold the Bloch ball"
    states, total = (np.eye(2) + np.tensordot(corners, PAULIS, 1)) / 2, 0
    for group in effects:
        chances = np.einsum("yij,cji->yc", group, states).real
        earlier = chances.sum(0)
        for effect, p in zip(group, chances, strict=True):
            low, high = eigh(effect, group.sum(0), eigvals_only=True).clip(1e-10 / len(group))
            tangents = [p * np.log(q) + p - q * earlier for q in (low, high, (p / earlier).clip(low, high))]
            total = total + np.max(tangents, 0)
    return (np.einsum("ij,cji->c", claimed, states).real > total / np.log(2) - SLACK).all()


def allowed_words(inputs, uses, forbidden):
    for word in itertools.product(range(inputs), repeat=uses):
        if not any(word[start : start + len(bad)] == bad for bad in forbidden for start in range(uses)):
            yield word


def proved_bound(path, forbidden=()):
    """In bits for each use of the file's channel, where the mean of any `excess_costs` is at most 0."""
    file = dict(np.load(path))
    words, test_law, potentials = (file[f"certificate/{key}"] for key in ("words", "test_law", "potentials"))
    size = len(file["initial_state"])
    if "choi" in file:
        maps = file["choi"].reshape(*file["choi"].shape[:2], size, size, size, size)
    else:
        maps = np.einsum("xyai,ij,ab->xyiajb", file["law"], np.eye(size), np.eye(size))
    if potentials.ndim == 2:
        potentials = potentials[..., None] * np.eye(size)
    inputs, outputs, uses = *maps.shape[:2], words.shape[1]
    potentials = potentials.reshape((inputs,) * (uses - 1) + (size, size))
    price, excess = file.get("certificate/price", 0), file.get("certificate/excess_costs", np.zeros(inputs))
    assert price >= 0 and (test_law > 0).all() and (test_law.sum(1) < 1 + 1e-12).all()
    assert set(allowed_words(inputs, uses, forbidden)) <= set(map(tuple, words)), "some windows are missing"

    highest = -np.inf
    for index, word in enumerate(words):
        effects = np.eye(size)[None]
        for x in word[::-1]:
            effects = np.einsum("yiajb,wba->ywji", maps[x], effects).reshape(-1, size, size)
        effects = effects.reshape(-1, outputs, size, size)
        entropy = times_logarithm(effects).sum((0, 1)) - times_logarithm(effects.sum(1)).sum(0)
        if "certificate/entropies" in file:
            claimed = file["certificate/entropies"][index]
            if np.linalg.eigvalsh(claimed - entropy)[0] < -SLACK:
                blurred = effects + 1e-10 / outputs**uses * np.eye(size)
                assert is_above_at_corners(claimed, blurred, file["certificate/corners"])
            entropy = claimed
        surprise = -np.einsum("ey,eyij->ij", np.log2(test_law), effects)
        later = np.einsum("yiajb,ba->ji", maps[word[0]], potentials[tuple(word[1:])])
        reward = entropy + surprise + later - potentials[tuple(word[:-1])]
        highest = max(highest, np.linalg.eigvalsh(reward)[-1] - price * excess[word[-1]])
    return highest + SLACK


if __name__ == "__main__":
    print(proved_bound(sys.argv[1], [tuple(map(int, word.split(","))) for word in sys.argv[2:]]))
