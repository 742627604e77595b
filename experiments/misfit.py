"""How often a fit warns of a misfit: `python -m experiments.misfit`. It resumes if stopped.

Each record of 60,000 uses is fitted with too small a model and with the right one. `shortfall` is what the
fitted model loses to the true channel on a fresh record, in bits per use, and `bits` is the warning's size.
"""

import time
from unittest import mock

import numpy as np

import qsclearn
from experiments.tables import Row, complete
from qsclearn.channels.base import Channel
from qsclearn.channels.readout.known import behind_iq_readout
from qsclearn.fitting import evaluation, goodness

USES, SEEDS = 60_000, range(20, 40)
SHOTS = {"shots": 20, "counts": 4}  # uses in each
HIDDEN = {"small": {"model": "classical", "size": 2}, "right": {"model": "quantum", "size": 2}}
LINK = {"small": {"model": "trellis", "size": 2}, "right": {"model": "trellis", "size": 4}}


def channel_of(layout: str, seed: int) -> Channel:
    """A random qubit or, for a link, a third tap that the small model lacks."""
    if layout == "link":
        return qsclearn.example("gaussian-interference", taps=(1, 0.5, -0.15), snr_db=8)
    inputs, outputs = (1, 3) if layout == "no input" else (2, 2)
    qubit = qsclearn.QuantumStateChannel(inputs, outputs, 2, rank=1, seed=seed)
    return behind_iq_readout(qubit, (-1, 1), 0.5) if layout == "readout" else qubit


def record_of(channel: Channel, layout: str, seed: int) -> qsclearn.Record:
    length = SHOTS.get(layout, USES)
    record = qsclearn.simulate(channel, length, shots=USES // length, seed=seed)
    if layout != "counts":
        return record
    shots = np.hstack([record.x.reshape(-1, length), record.y.reshape(-1, length)])
    distinct, counts = np.unique(shots, axis=0, return_counts=True)
    return qsclearn.Record(distinct[:, :length], distinct[:, length:], counts=counts)


def measure(layout: str, model: str, seed: int) -> Row:
    channel, spent = channel_of(layout, seed), []

    def timed(*arguments: object) -> object:
        begun = time.process_time()
        found = goodness.misfit_of(*arguments)
        spent.append(time.process_time() - begun)
        return found

    settings = (LINK if layout == "link" else HIDDEN)[model]
    record, begun = record_of(channel, layout, 100 + seed), time.process_time()
    with mock.patch.object(evaluation, "misfit_of", timed):
        result = qsclearn.fit(record, delay=0, objective="likelihood", progress=False, **settings)
    seconds, fresh = time.process_time() - begun, record_of(channel, layout, 200 + seed)
    shortfall = channel.log_likelihood(fresh) - result.likelihood_channel.log_likelihood(fresh)
    return {
        "warned": any("misfit" in warning for warning in result.warnings),
        "p_value": result.misfit.p_value,
        "bits": result.misfit.bits,
        "shortfall": shortfall.item(),
        "seconds": seconds,
        "test_seconds": spent[0],
    }


if __name__ == "__main__":
    layouts = "sequence", "shots", "counts", "no input", "readout", "link"
    cases = [
        {"layout": layout, "model": model, "seed": seed}
        for seed in SEEDS
        for layout in layouts
        for model in HIDDEN
    ]
    table = complete("misfit", cases, measure)
    table["share"] = table.bits / table.shortfall
    table["time_share"] = table.test_seconds / table.seconds
    groups = table.groupby(["layout", "model"])
    print(groups.warned.sum(), groups[["share", "test_seconds", "time_share"]].median(), sep="\n")
