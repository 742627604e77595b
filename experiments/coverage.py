"""How often the report's errors and bands hold the truth: `python -m experiments.coverage`. It resumes.

Each record is fitted with the channel's own kind and size. A figure on held-out uses is compared with that of
the same model on a long fresh record, and what the model says with the true channel.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd
import torch

import qsclearn
from experiments import gate_sets
from experiments.tables import Row, complete
from qsclearn.channels.base import Channel
from qsclearn.fitting import evaluation
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.result import FitResult
from qsclearn.rates import bitwise, bounds, scoring
from qsclearn.rates.estimates import Estimate
from qsclearn.records.record import Record
from qsclearn.records.symbols import Symbols
from qsclearn.report import checks, residuals, statistics
from qsclearn.report.canvas import simulating_once
from qsclearn.report.settling import Settling

USES, FRESH = 10_000, 100_000
RECORDS, BATCH, TEST_PARTS = 40, 10, 200
REFITTED, REFITS = ("paper", "gilbert-elliott", "qubit-counts"), 16
SETTINGS = {"delay": 0, "starts": 3, "progress": False}
RELAXING = np.array([[0.95, 0.2], [0.05, 0.8]])[None, :, None, :] * [[0.98, 0.08], [0.02, 0.92]]
KRAUS = qsclearn.QuantumStateChannel(2, 2, 2, rank=1, seed=1).kraus()
QUBIT = qsclearn.QuantumStateChannel.from_kraus(KRAUS, np.diag([0.9, 0.1]))
# Each channel, and the length of its sequences.
CHANNELS = {
    "paper": (qsclearn.example("quantum-gilbert-elliott"), USES),
    "gilbert-elliott": (qsclearn.example("gilbert-elliott"), USES),
    "qubit-shots": (QUBIT, 10),
    "qubit-counts": (QUBIT, 4),
    "no-input-shots": (qsclearn.FiniteStateChannel.from_law(RELAXING, [0.2, 0.8]), 20),
    "paper-iq": (qsclearn.example("qubit-iq-readout"), USES),
    "dicode": (qsclearn.example("dicode"), USES),
    "pam4": (qsclearn.example("gaussian-interference", constellation="pam4", snr_db=12), USES),
}
Held = Iterator[tuple[str, object]]  # a figure's name, and whether each of its intervals held the truth


def holds(found: Estimate, truth: float) -> bool:
    low, high = found.interval()
    return low <= truth <= high


def read_by(channel: Channel, record: Record) -> Symbols:
    """The model with no memory and the equaliser each have a delay of their own."""
    return channel.metadata.coding.encode(record)


def printed(result: FitResult) -> dict[str, Estimate]:
    found = {
        "log-likelihood": result.log_likelihood,
        "log-likelihood, no memory": result.memoryless_log_likelihood,
        "validation score": next(tried.validation for tried in result.candidates if tried.chosen),
        "bound": result.lower_bound,
        "bound, no memory": result.memoryless_bound,
        "bound, linear equaliser": result.linear_equaliser_bound,
        "GMI": result.gmi,
    }
    return {name: each for name, each in found.items() if each is not None}


def long_run(result: FitResult, choice: Choice, fresh: Record) -> dict[str, float]:
    """What each printed figure tends to, for these same models."""
    law = choice.prepared.law

    def bound(channel: Channel) -> float:
        model, uses = channel.distribution(), read_by(channel, fresh)
        return float(model.log_probability(uses) - model.log_probability(uses, law.source)) / uses.uses

    def likelihood(channel: Channel) -> float:
        return float(channel.log_likelihood(fresh))

    score = (bound if result.objective == "lower-bound" else likelihood)(result.channel)
    exact = {
        "log-likelihood": likelihood(result.likelihood_channel),
        "log-likelihood, no memory": likelihood(choice.memoryless),
        "validation score": score,
        "bound": score,
        "bound, no memory": bound(choice.memoryless),
    }
    if result.linear_equaliser_bound is not None:
        exact["bound, linear equaliser"] = bound(choice.equaliser)
    if result.gmi is not None:
        exact["GMI"] = bitwise.receiver(result.channel, read_by(result.channel, fresh), law).gmi.value
    return exact


def rescored(result: FitResult, choice: Choice, record: Record) -> dict[str, Estimate | None]:
    """The figures on the test part, had it been this record."""
    prepared = choice.prepared

    def bound(channel: Channel) -> bounds.Bound:
        train = prepared.split.parts(prepared.whole, channel.delay).train
        return bounds.bound(channel, read_by(channel, record), prepared.law, train)

    def likelihood(channel: Channel) -> Estimate:
        return scoring.likelihood_of(channel, read_by(channel, record))

    own = bound(result.channel)
    found = {
        "log-likelihood": likelihood(result.likelihood_channel),
        "log-likelihood, no memory": likelihood(choice.memoryless),
        "bound": own.estimate,
        "bound, no memory": bound(choice.memoryless).estimate,
    }
    if result.linear_equaliser_bound is not None:
        found["bound, linear equaliser"] = bound(choice.equaliser).estimate
    if result.gmi is not None:
        found["GMI"] = bitwise.receiver(
            result.channel, read_by(result.channel, record), prepared.law, own
        ).gmi
    return found


def bars(result: FitResult) -> Held:
    """The pale bars are for the test part's own statistics."""
    channel, test, events = result.likelihood_channel, result.described_part, checks.events_of(result)
    found = {"autocorrelation": statistics.autocorrelation(events)}
    if test.samples is None:
        found |= {"calibration": statistics.calibration(channel, test), "bursts": statistics.bursts(events)}
    else:
        left = residuals.simulated(channel, test)
        found["residuals"] = residuals.distribution(left)
        found["residual autocorrelation"] = residuals.autocorrelation(left)
    for name, each in found.items():
        yield f"bars: {name}", (each.low <= each.observed) & (each.observed <= each.high)


def model(result: FitResult, truth: Channel, long: Symbols) -> Held:
    events, positions = checks.events_of(result), long.positions()
    found, centred = statistics.autocorrelation(events), 1.0 * events.table[long.x, long.y]
    centred = (centred - centred.mean()) / centred.std()
    exact = [(centred[lag:] * centred[:-lag])[positions[lag:] >= lag].mean() for lag in found.at]
    low, high = found.band(result.n_train)
    yield "model's autocorrelation", (low <= exact) & (exact <= high)
    chances = qsclearn.predict(truth, long.x.reshape(len(long.lengths), -1))
    places = {"Steady": positions >= 0, "First use": positions == 0, "Last use": positions == positions.max()}
    for place, column in Settling(result).chances().items():
        for (x, y), chance in column.items():
            exact = chances[places[place] & (long.x == x), y].mean()
            yield "model's chances", holds(chance.model, exact)
            yield "measured chances", holds(chance.measured, exact)
    yield (
        "rough: time scale within a factor 2",
        0.5 < time_scale(result.likelihood_channel) / time_scale(truth) < 2,
    )


def time_scale(channel: Channel) -> float:
    return channel.slowest_time_scale(qsclearn.Source(np.ones(channel.inputs) / channel.inputs))


def refitted(result: FitResult, truth: Channel, length: int) -> Held:
    """The chance of a 1, and of two in a row, after some inputs 0. A long record's start must fade first."""
    before = length - 2 if length < USES else 200

    def said(channel: Channel) -> list[float]:
        one, pair = (Record([0] * (before + n), [None] * before + [1] * n) for n in (1, 2))
        chances = [2 ** float(channel.log_likelihood(each) * len(each)) for each in (one, pair)]
        return [chances[0], chances[1] - chances[0] ** 2, time_scale(channel)]

    found = qsclearn.bootstrap(result, said, refits=REFITS)
    for index, name in enumerate(["chance", "correlation", "time scale"]):
        yield f"bootstrap: {name}", holds(found[index], said(truth)[index])


def simulated(channel: str, uses: int, seed: int) -> Record:
    truth, length = CHANNELS[channel]
    length = uses if length == USES else length
    return qsclearn.simulate(truth, length, shots=uses // length, seed=seed)


def recorded(channel: str, uses: int, seed: int) -> Record:
    """As the lab would store it: some shots are only counted."""
    record, length = simulated(channel, uses, seed), CHANNELS[channel][1]
    if not channel.endswith("counts"):
        return record
    shots = np.hstack([np.reshape(part, (-1, length)) for part in (record.x, record.y)])
    distinct, counts = np.unique(shots, axis=0, return_counts=True)
    return Record(*np.hsplit(distinct, 2), counts=counts)


def fitted(channel: str, seed: int) -> tuple[FitResult, Choice]:
    """The result keeps neither the model with no memory nor the equaliser, but the choice does."""
    truth = CHANNELS[channel][0]
    with mock.patch.object(evaluation, "tested", wraps=evaluation.tested) as tested:
        result = qsclearn.fit(recorded(channel, USES, seed), model=truth.kind, size=truth.size, **SETTINGS)
    return result, tested.call_args.args[0]


def tallied(found: Iterable[tuple[str, object]]) -> list[Row]:
    held = defaultdict(list)
    for name, each in found:
        held[name].extend(np.ravel(each))
    return [{"figure": name, "held": int(sum(each)), "intervals": len(each)} for name, each in held.items()]


@torch.no_grad()
def whole_fits(channel: str, first: int) -> list[Row]:
    (truth, length), found = CHANNELS[channel], []
    fresh, long = (simulated(channel, uses, 10**6 + first) for uses in (FRESH, 10 * FRESH))
    for seed in range(first, first + BATCH):
        result, choice = fitted(channel, seed)
        exact = long_run(result, choice, fresh)
        found += [(name, holds(each, exact[name])) for name, each in printed(result).items()]
        with simulating_once():
            found += bars(result)
            if not truth.metadata.coding.analogue:
                found += model(result, truth, truth.metadata.coding.encode(long))
        if channel in REFITTED:
            found += refitted(result, truth, length)
    return tallied(found)


@torch.no_grad()
def test_parts(channel: str) -> list[Row]:
    """A fit gives one interval of each held-out figure. More test parts for one fit give many, cheaply."""
    (result, choice), found = fitted(channel, 0), []
    exact = long_run(result, choice, simulated(channel, 4 * FRESH, 10**6))
    for seed in range(RECORDS, RECORDS + TEST_PARTS):
        figures = rescored(result, choice, recorded(channel, USES // 5, seed))
        found += [(name, holds(each, exact[name])) for name, each in figures.items() if each is not None]
    return tallied(found)


def gates(seed: int) -> Row:
    """The bootstrap of a gate set, for the outcome of three strings that are in no file."""
    rng, words = np.random.default_rng(seed), ["x" * 41, "y" * 41, "x" + "i" * 40 + "y"]
    truth = gate_sets.device("qubit", rng, noise=1e-3)
    with TemporaryDirectory() as folder:
        path = gate_sets.write(Path(folder) / "gst.txt", truth, 16, 200, rng)
        result = qsclearn.fit(path, size=2, progress=False)

    def said(channel: Channel) -> list[float]:
        return [qsclearn.predict(channel, [*(f"G{g}" for g in word), "measure"])[-1, 0] for word in words]

    found = qsclearn.bootstrap(result, said, refits=REFITS)
    held = [holds(found[index], truth.chances(word)[0]) for index, word in enumerate(words)]
    return {"held": int(sum(held)), "intervals": len(held)}


def main() -> None:
    cases = [{"channel": name, "first": first} for first in range(0, RECORDS, BATCH) for name in CHANNELS]
    tables = [
        complete("coverage", cases, whole_fits),
        complete("coverage_test_parts", [{"channel": name} for name in CHANNELS], test_parts),
    ]
    sums = pd.concat(tables).groupby(["figure", "channel"]).sum()
    print((100 * sums.held / sums.intervals).unstack().round(1).to_string())
    sums = complete("coverage_gates", [{"seed": seed} for seed in range(RECORDS)], gates).sum()
    print(f"Gate sets: {100 * sums.held / sums.intervals:.1f}")


if __name__ == "__main__":
    main()
