"""How often the rank test overstates, what it finds, and what it costs: `python -m experiments.memory`."""

import time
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


def long(channel, rng):
    return simulate(channel, USES, seed=int(rng.integers(2**31)))


def short(channel, rng):
    return long(channel, rng)[:1500]


def shots(channel, rng):
    return simulate(channel, 8, shots=USES // 8, seed=int(rng.integers(2**31)))


def counts(channel, rng):
    record = shots(channel, rng)
    rows, times = np.unique(np.hstack([record.x.reshape(-1, 8), record.y.reshape(-1, 8)]), axis=0, return_counts=True)
    return Record(rows[:, :8], rows[:, 8:], counts=times)


def gaps(channel, rng):
    record = long(channel, rng)
    return Record(record.x, np.ma.masked_array(record.y, np.repeat(rng.random(USES // 10) < 0.3, 10)))


def bursts(rng, worsen, recover):
    return example("gilbert-elliott", p_good=0.002, p_bad=rng.uniform(0.1, 0.5), good_to_bad=worsen, bad_to_good=recover)


FAMILIES = {
    "no memory": (lambda rng: classical(rng, 1), long),
    "rare errors": (lambda rng: example("binary-symmetric", p=10 ** rng.uniform(-3, -1.5)), long),
    "rare bursts": (lambda rng: bursts(rng, 0.001, 0.1), long),
    "slow bursts": (lambda rng: bursts(rng, 0.0005, 0.0005), long),
    "two states": (lambda rng: classical(rng, 2), long),
    "four states": (lambda rng: classical(rng, 4), long),
    "no inputs": (lambda rng: classical(rng, 2, inputs=1), long),
    "qubit": (lambda rng: quantum(rng, 2), long),
    "qutrit": (lambda rng: quantum(rng, 3), long),
    "IQ readout": (lambda rng: example("qubit-iq-readout", seed=int(rng.integers(2**31))), long),
    "interference": (lambda rng: example("gaussian-interference", taps=[1, rng.uniform(-1, 1)]), long),
    "short record": (lambda rng: classical(rng, 2), short),
    "shots": (lambda rng: quantum(rng, 2), shots),
    "counts": (lambda rng: classical(rng, 2), counts),
    "gaps": (lambda rng: classical(rng, 2), gaps),
}


def overstated(family: str) -> Row:
    """With the true channel's features, which reach its rank, and a wrong qutrit's to go beyond it."""
    make, draw = FAMILIES[family]
    excesses, void = [], 0
    for seed in range(RECORDS):
        rng = np.random.default_rng([seed, len(family)])
        channel = make(rng)
        record = draw(channel, rng)
        parts = Split(record, (0.2, 0.2), seed).parts(channel.metadata.coding.encode(record))
        is_binary = channel.inputs == 2 and not channel.metadata.coding.analogue
        found = evidence_of(channel, parts, quantum(rng, 3) if is_binary else None)
        excesses.append(1 + sum(each.is_proved for each in found.correlations) - channel.dimension)
        void += found.predicts_inputs
    signs = np.sign(excesses)
    return {"records": RECORDS, "exact": (signs == 0).sum(), "overstated": (signs > 0).sum(), "void": void}


def fitted(kind: str, size: int, uses: int, given: bool, seed: int) -> Row:
    """A whole fit, with the share of its processor time that the test takes."""
    rng, spent = np.random.default_rng([seed, size, uses]), []
    record = simulate((quantum if kind == "quantum" else classical)(rng, size), uses, seed=seed)

    def timed(*arguments):
        start = time.process_time()
        found = sizing.memory_size_of(*arguments)
        spent.append(time.process_time() - start)
        return found

    start = time.process_time()
    with mock.patch.object(evaluation, "memory_size_of", timed):
        result = qsclearn.fit(record, progress=False, **({"model": kind, "size": size} if given else {}))
    rest = time.process_time() - start - spent[0]
    return {"least_states": result.least_states, "seconds": rest, "added": spent[0] / rest}


if __name__ == "__main__":
    print(complete("memory_levels", [{"family": family} for family in FAMILIES], overstated).to_string())
    qsclearn.fit(long(example("gilbert-elliott"), np.random.default_rng(0)), progress=False)  # loads kernels
    plans = [
        *(("quantum", size, 100_000, False, seed) for size in (2, 3) for seed in range(10)),
        *(("quantum", size, 100_000, True, 0) for size in (2, 3, 4)),
        *((kind, 2, 5000, True, seed) for kind in ("classical", "quantum") for seed in range(100)),
    ]
    cases = [dict(zip(("kind", "size", "uses", "given", "seed"), plan, strict=True)) for plan in plans]
    table = complete("memory_fits", cases, fitted).groupby(["kind", "size", "uses", "given"])
    print(table[["least_states", "added"]].agg(["count", "min", "median", "max"]).to_string())
