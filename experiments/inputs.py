"""Inputs that labs send, false alarms and coverage: `python -m experiments.inputs [SECTION ...]`.

Times are processor times: run it with OMP_NUM_THREADS=1.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import max_len_seq

import qsclearn
from experiments.tables import Row, complete
from qsclearn import Record
from qsclearn.channels.base import Channel
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.result import FitResult
from qsclearn.fitting.settings import Settings

SEEDS = 200
STARTS = 20
LENGTHS = np.geomspace(20_000, 400_000, STARTS).round(-2).astype(int)  # one for each start
TAPS = {15: 14, 23: 18, 31: 28}  # b[t] = b[t - degree] xor b[t - tap]
TWO_STATES = {"model": "classical", "size": 2, "starts": 2}
CHANNELS: dict[str, Callable[[], Channel]] = {
    "symmetric": lambda: qsclearn.example("binary-symmetric", p=0.05),
    "bursty": lambda: qsclearn.example("gilbert-elliott"),
    "rare bursts": lambda: two_states(0.002, 0.05, (0.005, 0.5)),
    "long bursts": lambda: two_states(0.003, 0.01, (0.01, 0.3)),
    "pam4": lambda: qsclearn.example(
        "gaussian-interference", taps=[1, 0.6, -0.2], constellation="pam4", snr_db=8
    ),
    "interference": lambda: qsclearn.example("intersymbol-interference"),
    "one qubit": lambda: qsclearn.example("quantum-gilbert-elliott", alpha=0.3),
    "two qubits": lambda: qsclearn.example("quantum-gilbert-elliott", qubits=2),
    "epr4": lambda: qsclearn.example("epr4"),
}
# The shares of the amplitudes, and the axes. Bits have no signs.
ALPHABETS: dict[str, tuple[list[float], list[complex]]] = {
    "bits": ([0.5, 0.5], [1]),
    "uneven bits": ([0.9, 0.1], [1]),
    "shaped PAM8": ([0.445, 0.32, 0.17, 0.065], [1]),
    "16-QAM": ([0.5, 0.5], [1, 1j]),
    "shaped 64-QAM": ([0.445, 0.32, 0.17, 0.065], [1, 1j]),
}
TRUE_SIZES: dict[str, Row] = {
    "symmetric": TWO_STATES | {"size": 1},
    "pam4": {"model": "trellis"},
    "one qubit": {"model": "quantum", "size": 2},
    "two qubits": {"model": "quantum", "size": 4},
    "epr4": {},
}
# The largest that PRBS15 allows, which the other inputs get too.
LARGEST: dict[str, Row] = {
    "symmetric": {"model": "classical", "size": 29, "starts": 1, "max_steps": 100},
    "bursty": {"model": "classical", "size": 29, "starts": 1, "max_steps": 100},
    "pam4": {"model": "trellis", "size": 4096},
}


def two_states(enter: float, leave: float, flips: tuple[float, float]) -> Channel:
    moves, errors = np.array([[1 - enter, leave], [enter, 1 - leave]]), np.array(flips)
    return qsclearn.FiniteStateChannel.from_law(
        [[moves * (errors if x != y else 1 - errors) for y in (0, 1)] for x in (0, 1)]
    )


@cache
def true_rate(channel: str) -> float:
    return qsclearn.rate(CHANNELS[channel](), length=8_000_000).rate.value


def fitted(record: Record, channel: str, **settings: Any) -> FitResult:
    return qsclearn.fit(record, progress=False, **TRUE_SIZES.get(channel, TWO_STATES) | settings)


def sent_through(truth: Channel, degree: int, uses: int, seed: int) -> Record:
    """A PRBS from a random start, or random bits for the degree 0. The noise depends on the seed alone."""
    rng, width = np.random.default_rng([seed, degree]), truth.inputs.bit_length() - 1
    bits = rng.integers(2, size=uses * width)
    if degree:
        bits = max_len_seq(degree, bits[:degree], len(bits), [degree - TAPS[degree]])[0]
    x = (
        np.bitwise_xor.accumulate(bits.reshape(-1, width), axis=1) @ 2 ** np.arange(width)[::-1]
    )  # Gray's code
    if truth.inputs == 2:  # its noise is added to the inputs
        noise = qsclearn.simulate(truth, uses, seed=seed)
        return Record(x, x ^ noise.x ^ noise.y)
    drawn = truth.distribution().sample(x, np.array([uses]), np.random.default_rng(seed))
    return Record(np.array(truth.input_labels)[x], drawn.samples[:, 0])


def prbs(channel: str, largest: bool, degree: int, start: int) -> Row:
    """`exact` is the true channel's figure on the same test part, which knows nothing of a generator."""
    truth, uses = CHANNELS[channel](), int(LENGTHS[0 if largest else start])
    record = sent_through(truth, degree, uses, start)
    result = fitted(record, channel, **(LARGEST[channel] if largest else {}))
    test = Record(record.x[-uses // 5 :], record.y[-uses // 5 :])
    exact = qsclearn.score(truth, test, input_law="uniform").lower_bound
    return {"uses": uses, "bound": result.lower_bound.value, "exact": exact.value, "size": result.size}


def prbs_summary(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(gap=table.exact - table.bound)
    return table.groupby(["channel", "largest", "degree"])[["bound", "gap"]].agg(["count", "mean", "sem"])


def open_loop(channel: str) -> Row:
    """Lengths, input laws, latencies and layouts vary, and the fit chooses the delay."""
    truth, warned = CHANNELS[channel](), 0
    laws = None, [0.8, 0.2], [[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.3, 0.7], [0.5, 0.5], [0.4, 0.6]]
    for seed in range(count := SEEDS // 4):
        uses, length = (1000, 5000, 20_000)[seed % 3], 20 if seed % 5 == 0 else None
        shots = uses // (length or uses)
        record = qsclearn.simulate(truth, uses // shots, shots=shots, input_law=laws[seed % 4], seed=seed)
        record = record if length else Record(record.x, np.roll(record.y, seed % 7))
        warned += any(
            "feedback" in each for each in qsclearn.fit(record, progress=False, **TWO_STATES).warnings
        )
    return {"records": count, "warned": warned}


def drawn_inputs(alphabet: str, uses: int, block: int, rng: np.random.Generator) -> np.ndarray:
    """Independent ones for a `block` of 0. Else each axis has blocks of one composition, from any phase."""
    shares, axes = ALPHABETS[alphabet]
    amplitudes, columns = 2 * np.arange(len(shares)) + 1, []
    for _ in axes:
        if block:
            one = np.repeat(amplitudes, np.diff(np.round(block * np.cumsum([0, *shares])).astype(int)))
            column = rng.permuted(np.tile(one, (uses // block + 2, 1)), axis=1).ravel()[rng.integers(block) :]
        else:
            column = rng.choice(amplitudes, uses, p=shares)
        columns.append(column[:uses] * (1 if "bits" in alphabet else rng.choice([-1, 1], uses)))
    return np.column_stack(columns) @ axes


def screening(alphabet: str, shaped: bool) -> Row:
    """What the tests of the inputs say. Blocks have 10 to 2,000 values, and a record at least 20 of them."""
    counts = dict.fromkeys(["records", "refused", "blocks", "right_length", "departure", "coded"], 0)
    for seed in range(SEEDS // 8 if shaped else SEEDS // 2):
        rng = np.random.default_rng(seed)
        block = int(10 * 200 ** rng.random()) if shaped else 0
        uses = max((2000, 10_000, 30_000)[seed % 3], 20 * block)
        x = drawn_inputs(alphabet, uses, block, rng)
        law = prepare(Record(x, rng.integers(2, size=uses)), Settings()).law
        lengths = {blocks.length for blocks in law.screen.blocks}
        for name, found in zip(
            counts, (True, law.refusal, lengths, lengths == {block}, law.departure, law.coded), strict=True
        ):
            if found:
                counts[name] += 1
    return dict(counts)


def coverage(channel: str, method: str, uses: int) -> Row:
    """The share of records whose 95% interval lies wholly above the true rate."""
    truth, above, unwarned, widths = CHANNELS[channel](), 0, 0, []
    for seed in range(SEEDS):
        record = qsclearn.simulate(truth, uses, seed=seed)
        if method in ("held-out", "rolling"):
            found: Any = fitted(record, channel, scoring=method, delay=0)
        else:
            found = qsclearn.score(truth if method == "score" else CHANNELS["symmetric"](), record)
        low, high = found.lower_bound.interval()
        above, unwarned = (
            above + (low > true_rate(channel)),
            unwarned + (low > true_rate(channel) and not found.warnings),
        )
        widths.append(high - low)
    return {"above": above / SEEDS, "above_unwarned": unwarned / SEEDS, "width": np.mean(widths)}


def rolling(channel: str, scoring: str) -> Row:
    """100,000 uses. `loss` is the true channel's figure on the scored uses, less the fit's."""
    truth = CHANNELS[channel]()
    record = qsclearn.simulate(truth, 100_000, seed=0)
    fitted(qsclearn.simulate(truth, 1000, seed=1), channel, starts=1, max_steps=10)  # loads the kernels
    start = time.process_time()
    result = fitted(record, channel, scoring=scoring, starts="auto")
    seconds, bound = time.process_time() - start, result.lower_bound
    scored = Record(record.x[-result.n_test :], record.y[-result.n_test :])
    return {
        "rate": true_rate(channel),
        "bound": bound.value,
        "half_width": bound.value - bound.interval()[0],
        "loss": qsclearn.score(truth, scored, input_law="uniform").lower_bound.value - bound.value,
        "seconds": round(seconds, 1),
    }


def _cases(keys: str, *values: Any) -> list[Row]:
    return [dict(zip(keys.split(), row, strict=True)) for row in product(*values)]


_BURSTY, _SCORINGS = ("bursty", "rare bursts", "long bursts"), ("held-out", "rolling")
SECTIONS: dict[str, tuple[Callable[..., Row], list[Row]]] = {
    "prbs": (
        prbs,
        _cases("largest channel start degree", [False], LARGEST, range(STARTS), (0, *TAPS))
        + _cases("largest start channel degree", [True], range(STARTS // 4), LARGEST, (0, *TAPS)),
    ),
    "open_loop": (open_loop, _cases("channel", ("symmetric", "bursty", "interference", "one qubit"))),
    "screening": (screening, _cases("shaped alphabet", (False, True), ALPHABETS)),
    "coverage": (
        coverage,
        _cases("channel method uses", _BURSTY, ("score", "memoryless"), (200, 500, 1000, 2000, 5000))
        + _cases("channel method uses", _BURSTY[:2], ["held-out"], [2000])
        + _cases("channel method uses", ["bursty"], _SCORINGS, [20_000]),
    ),
    "rolling": (
        rolling,
        _cases("channel scoring", ("bursty", "interference", "one qubit", "two qubits", "epr4"), _SCORINGS),
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=[*SECTIONS, []], help="default: all")
    for section in parser.parse_args().sections or SECTIONS:
        found = complete(f"inputs_{section}", SECTIONS[section][1], SECTIONS[section][0])
        print((prbs_summary(found) if section == "prbs" else found).to_string())
