"""Warm starts and `track`, against the true rates: python -m experiments.series [warm|track]"""

import sys
import time
from itertools import pairwise

import numpy as np
import torch

import qsclearn
from qsclearn import QuantumStateChannel, Record

_FRESH = 400_000  # uses on which a model is compared with the truth
_BLOCK, _BLOCKS = 10_000, 11  # the first block has no bound


def _gap(truth: QuantumStateChannel, model: QuantumStateChannel) -> tuple[float, float]:
    """The true rate, and by how much the model's bound falls short of it."""
    rates = qsclearn.rate(truth, auxiliary=model, length=_FRESH)
    assert rates.lower_bound is not None
    return rates.rate.value, rates.rate.value - rates.lower_bound.value


def _timed(record: Record, **settings: object) -> tuple[qsclearn.QuantumStateChannel, float]:
    began = time.process_time()
    channel = qsclearn.fit(record, progress=False, **settings).channel
    return channel, time.process_time() - began


def warm(seeds: int = 10) -> None:
    """Yesterday's fit to 400,000 uses is the start for 5,000 uses of the channel with 1% of another."""
    rows = []
    for seed in range(seeds):
        old, other = (QuantumStateChannel(2, 2, 4, rank=1, seed=each) for each in (seed, 1000 + seed))
        with torch.no_grad():
            new = QuantumStateChannel.from_choi(0.99 * old.choi() + 0.01 * other.choi())
        start = _timed(qsclearn.simulate(old, _FRESH, seed=seed), model="quantum", size=4, delay=0)[0]
        record = qsclearn.simulate(new, 5000, seed=1000 + seed)
        cold, cold_seconds = _timed(record, model="quantum", size=4, delay=0)
        warmed, warm_seconds = _timed(record, start=start)
        rows.append((_gap(new, cold)[1], _gap(new, warmed)[1], warm_seconds / cold_seconds))
        print("short by {:.4f} cold and {:.4f} warm, in {:.2f} of the time".format(*rows[-1]), flush=True)
    print("mean", np.mean(rows, 0).round(4), "largest", np.max(rows, 0).round(4))


def _drifting(progress: float) -> QuantumStateChannel:
    """A qubit that turns ever faster, and whose good state errs ever more often."""
    return qsclearn.example(
        "quantum-gilbert-elliott", alpha=0.2 + 0.5 * progress, p_good=0.01 + 0.09 * progress
    )


def track(seeds: int = 20, steps: int = 5) -> None:
    """The channel changes `steps` times within each block."""
    channels = [_drifting(progress) for progress in np.linspace(0, 1, _BLOCKS * steps)]
    rates = np.reshape([qsclearn.rate(each).rate.value for each in channels], (_BLOCKS, steps)).mean(1)
    print("true rates", rates.round(3))
    middles = channels[steps // 2 :: steps]
    lags = [_gap(now, before)[1] for before, now in pairwise(middles)]
    print(f"the true channel of the block before loses {np.mean(lags):.4f}")
    losses, above, seconds = [], 0, time.process_time()
    for seed in range(seeds):
        pieces = [
            qsclearn.simulate(channel, _BLOCK // steps, seed=1000 * seed + index)
            for index, channel in enumerate(channels)
        ]
        record = Record(*(np.concatenate([getattr(piece, side) for piece in pieces]) for side in "xy"))
        blocks = qsclearn.track(record, _BLOCKS, progress=False).blocks
        for index, block in enumerate(blocks[1:], 1):
            assert block.lower_bound is not None
            losses.append(rates[index] - block.lower_bound.value)
            above += block.lower_bound.interval()[0] > rates[index]
        print(f"{len(losses)} blocks: mean loss {np.mean(losses):.4f}, {above} above", flush=True)
    error = np.std(losses) / np.sqrt(len(losses))
    print(f"its error {error:.4f}; {(time.process_time() - seconds) / seeds:.1f} s for each record")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("warm", "track"):
        {"warm": warm, "track": track}[name]()
