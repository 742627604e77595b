"""How often the rank test overstates, what it finds, and what it costs: `python -m experiments.memory`."""

import time
from bisect import bisect
from functools import partial
from unittest import mock

import numpy as np
from scipy.stats import unitary_group

import qsclearn
from experiments.tables import Row, complete
from qsclearn import Record, example, simulate
from qsclearn.fitting import evaluation, sizing
from qsclearn.rates.rank.search import evidence_of
from qsclearn.records.splitting import Split

USES = 20_000  # of a record that may be overstated
RECORDS = 200


def quantum(rng, size, operators=1):
    """For each input, a Haar-random instrument with so many Kraus operators for each of two outputs."""
    isometries = unitary_group.rvs(2 * operators * size, size=2, random_state=rng)[..., :size]
    return qsclearn.QuantumStateChannel.from_kraus(isometries.reshape(2, 2, operators, size, size))


def classical(rng, size, inputs=2):
    law = rng.dirichlet(np.full(2 * size, 0.3), (inputs, size)).reshape(inputs, size, 2, size)
    return qsclearn.FiniteStateChannel.from_law(law.transpose(0, 2, 3, 1))


def deaf(rng, size):
    """Its outputs have memory, and are independent of the inputs."""
    law = rng.dirichlet(np.full(2 * size, 0.3), size).reshape(size, 2, size).transpose(1, 2, 0)
    return qsclearn.FiniteStateChannel.from_law(np.stack([law, law]))


def bursts(rng, worsen, recover):
    p_bad = rng.uniform(0.1, 0.5)
    return example("gilbert-elliott", p_good=0.002, p_bad=p_bad, good_to_bad=worsen, bad_to_good=recover)


def readout(rng):
    return example("qubit-iq-readout", seed=int(rng.integers(2**31)))


def long(channel, rng, uses=USES):
    return simulate(channel, uses, seed=int(rng.integers(2**31)))


def short(channel, rng):
    return long(channel, rng, 1500)


def shots(channel, rng):
    return simulate(channel, 8, shots=USES // 8, seed=int(rng.integers(2**31)))


def counts(channel, rng):
    record = shots(channel, rng)
    words = np.hstack([record.x.reshape(-1, 8), record.y.reshape(-1, 8)])
    rows, times = np.unique(words, axis=0, return_counts=True)
    return Record(rows[:, :8], rows[:, 8:], counts=times)


def gaps(channel, rng):
    record = long(channel, rng)
    return Record(record.x, np.ma.masked_array(record.y, np.repeat(rng.random(USES // 10) < 0.3, 10)))


def fed_back(channel, rng):
    """For a binary classical channel. In 1% to 30% of the uses, the input repeats the last output."""
    law = channel.transfer()[0].detach().numpy().transpose(0, 3, 1, 2).reshape(2, channel.size, -1)
    edges, share = law.cumsum(2)[..., :-1].tolist(), 10 ** rng.uniform(-2, -0.5)
    x, y, state = rng.integers(2, size=USES).tolist(), [0] * USES, 0
    for use, (repeats, draw) in enumerate(rng.random((USES, 2)).tolist()):
        if repeats < share:
            x[use] = y[use - 1]
        y[use], state = divmod(bisect(edges[x[use]][state], draw), channel.size)
    return Record(x, y)


FAMILIES = {
    "no memory": (lambda rng: classical(rng, 1), long),
    "noise alone": (lambda rng: deaf(rng, 1), long),
    "independent outputs": (lambda rng: deaf(rng, 2), long),
    "rare errors": (lambda rng: example("binary-symmetric", p=10 ** rng.uniform(-3, -1.5)), long),
    "rare bursts": (lambda rng: bursts(rng, 0.001, 0.1), long),
    "slow bursts": (lambda rng: bursts(rng, 0.0005, 0.0005), long),
    "two states": (lambda rng: classical(rng, 2), long),
    "four states": (lambda rng: classical(rng, 4), long),
    "no inputs": (lambda rng: classical(rng, 2, inputs=1), long),
    "qubit": (lambda rng: quantum(rng, 2), long),
    "qutrit": (lambda rng: quantum(rng, 3), long),
    "IQ readout": (readout, long),
    "Gaussian noise": (lambda rng: example("gaussian-interference", taps=[1], constellation="pam4"), long),
    "interference": (lambda rng: example("gaussian-interference", taps=[1, rng.uniform(-1, 1)]), long),
    "short record": (lambda rng: classical(rng, 2), short),
    "shots": (lambda rng: quantum(rng, 2), shots),
    "IQ shots": (readout, shots),
    "counts": (lambda rng: classical(rng, 2), counts),
    "gaps": (lambda rng: classical(rng, 2), gaps),
    "feedback": (lambda rng: classical(rng, 2), fed_back),
}


def overstated(family: str) -> Row:
    """With the true channel's messages, which reach its rank, and words to go beyond it.

    `beyond` counts the records in which a test of too high a rank was made, and `over_5_percent` those in
    which it would have passed at level 0.05. `void` ones give no figure.
    """
    make, draw = FAMILIES[family]
    found = dict.fromkeys(("exact", "overstated", "void", "beyond", "over_5_percent"), 0)
    for seed in range(RECORDS):
        rng = np.random.default_rng([seed, *family.encode()])
        channel = make(rng)
        record = draw(channel, rng)
        parts = Split(record, (0.1, 0.2), seed).parts(channel.metadata.coding.encode(record))
        evidence = evidence_of(channel, parts)
        if evidence.predicts_inputs:
            found["void"] += 1
            continue
        rank = 1 + sum(each.is_proved for each in evidence.correlations)
        found["exact"] += rank == channel.dimension
        found["overstated"] += rank > channel.dimension
        for false in evidence.correlations[channel.dimension - 1 : channel.dimension]:
            found["beyond"] += 1
            found["over_5_percent"] += false.value > 1.645 * false.stderr
    return {"records": RECORDS, **found}


LONG, BRIEF = partial(long, uses=100_000), partial(long, uses=5000)
QUICK = {"model": "classical", "size": 3, "starts": 2, "max_steps": 30}
QUBIT, QUTRIT = ({"model": "quantum", "size": size} for size in (2, 3))
# A channel, how its record is drawn, the settings of the fit, and the number of records.
FITS = {
    "qubit": (lambda rng: quantum(rng, 2), LONG, QUBIT, 20),
    "qutrit": (lambda rng: quantum(rng, 3), LONG, QUTRIT, 6),
    "qubit, default fit": (lambda rng: quantum(rng, 2), LONG, {}, 5),
    "qutrit, default fit": (lambda rng: quantum(rng, 3), LONG, {}, 4),
    "qubit, 2 operators": (lambda rng: quantum(rng, 2, 2), LONG, QUBIT, 10),
    "qubit, 4 operators": (lambda rng: quantum(rng, 2, 4), LONG, QUBIT, 10),
    "qutrit, 2 operators": (lambda rng: quantum(rng, 3, 2), LONG, QUTRIT, 3),
    "qubit, fit with no memory": (lambda rng: quantum(rng, 2), LONG, {"size": 1}, 5),
    "no inputs": (lambda rng: classical(rng, 2, inputs=1), LONG, {"model": "classical", "size": 2}, 3),
    "shots": (lambda rng: quantum(rng, 2), shots, QUBIT, 3),
    "IQ readout": (readout, long, QUBIT, 3),
    "interference": (lambda rng: example("epr4"), long, {"model": "trellis"}, 3),
    "no memory, quick fit": (lambda rng: classical(rng, 1), BRIEF, QUICK, 50),
    "two states, quick fit": (lambda rng: classical(rng, 2), BRIEF, QUICK, 75),
    "qubit, quick fit": (lambda rng: quantum(rng, 2), BRIEF, QUICK, 75),
}


def fitted(family: str, seed: int) -> Row:
    """A whole fit, with the share that the test adds to its processor time."""
    make, draw, settings, _ = FITS[family]
    rng, spent = np.random.default_rng([seed, *family.encode()]), []
    channel = make(rng)
    record = draw(channel, rng)

    def timed(*arguments):
        start = time.process_time()
        found = sizing.memory_size_of(*arguments)
        spent.append(time.process_time() - start)
        return found

    start = time.process_time()
    with mock.patch.object(evaluation, "memory_size_of", timed):
        result = qsclearn.fit(record, progress=False, **settings)
    rest = time.process_time() - start - spent[0]
    figures = {"true_rank": channel.dimension, "least_states": result.least_states, "delay": result.delay}
    return figures | {"seconds": rest, "added": spent[0] / rest}


if __name__ == "__main__":
    print(complete("memory_levels", [{"family": family} for family in FAMILIES], overstated).to_string())
    for family in "qubit", "shots", "IQ readout", "interference":  # these load the kernels
        fitted(family, 0)
    cases = [{"family": family, "seed": seed} for family, plan in FITS.items() for seed in range(plan[-1])]
    table = complete("memory_fits", cases, fitted).groupby("family", sort=False)
    print(table[["least_states", "added"]].agg(["count", "min", "median", "max"]).to_string())
