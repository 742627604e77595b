"""Redraw the paper's figures beside ours: `python -m experiments.paper [SECTION ...]`. It resumes if stopped.

Each fit sees one record of 100,000 uses and nothing else; its bound is then measured on a fresh simulation.
"""

import argparse
import time
import zlib
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pandas as pd

import qsclearn
from experiments import paper_plots
from experiments.channels import measured
from experiments.tables import Row, complete
from qsclearn.channels.base import Channel
from qsclearn.training.monitor import quiet

PAPER = pd.read_csv(Path(__file__).parent / "data" / "paper_curves.csv")
POINTS = PAPER[PAPER.curve == "rate"].rename(columns={"memory_qubits": "qubits"})
USES, FRESH = 100_000, 4_000_000
UNSEEN = range(7000, 7010)  # seeds of channels that played no part in developing the search
BASELINE_SECONDS = 30
HARDEST = [{"p_bad": p_bad, "alpha": 1.0} for p_bad in (0.0, 0.1, 0.15)]
HARDEST += [{"p_bad": 0.95, "alpha": alpha} for alpha in (0.1, 0.2)]


def seed_of(*key: object) -> int:
    return zlib.crc32(repr(key).encode())


def gap(truth: Channel, seed: int, **settings: object) -> Row:
    record = qsclearn.simulate(truth, USES, seed=seed)
    start = time.process_time()
    result = qsclearn.fit(record, progress=False, **settings)
    seconds = time.process_time() - start
    rates = qsclearn.rate(truth, auxiliary=result.channel, length=FRESH, seed=seed)
    return {
        "rate": rates.rate.value,
        "rate_stderr": rates.rate.stderr,
        "lower_bound": rates.lower_bound.value,
        "gap": rates.rate.value - rates.lower_bound.value,
        "seconds": round(seconds, 1),
        "fitted": f"{result.model}-{result.size}",
        "delay": result.delay,
    }


def paper_point(panel: str, qubits: int, p_bad: float, alpha: float) -> tuple[Channel, int]:
    truth = qsclearn.example("quantum-gilbert-elliott", qubits=qubits, p_bad=p_bad, alpha=alpha)
    return truth, seed_of(panel, p_bad, alpha)


def panels() -> None:
    def measure(**point: object) -> Row:
        truth, seed = paper_point(**point)
        return gap(truth, seed, model="quantum", size=truth.size)

    table = complete("panels", POINTS[["panel", "qubits", "p_bad", "alpha"]].to_dict("records"), measure)
    table = table.merge(POINTS[["panel", "p_bad", "alpha", "bits_per_use"]])
    table["rate_error"] = (table.rate - table.bits_per_use).abs()
    print(table.groupby("panel")[["rate_error", "gap", "seconds"]].agg(["mean", "max"]).round(5))
    paper_plots.panels(table, PAPER)


def automatic() -> None:
    """Every seventh point again, with the kind and size of the memory chosen from the data too."""
    cases = POINTS[["panel", "qubits", "p_bad", "alpha"]].iloc[2::7].to_dict("records")
    table = complete("automatic", cases, lambda **point: gap(*paper_point(**point)))
    print(table.groupby("qubits")[["gap", "seconds"]].agg(["mean", "max"]).round(5))


def random() -> None:
    """Random Hamiltonians at random points of panels b and d and at the hardest, and asymmetric ones."""

    def measure(family: str, seed: int) -> Row:
        rng, point = np.random.default_rng(seed), {}
        if family == "asymmetric":
            truth = measured(rng)
        else:
            anywhere = POINTS[POINTS.qubits == 2][["p_bad", "alpha"]].iloc[rng.integers(37)].to_dict()
            point = anywhere if family == "hamiltonian" else HARDEST[seed % len(HARDEST)]
            truth = qsclearn.example("quantum-gilbert-elliott", qubits=2, seed=seed, **point)
        return point | gap(truth, seed, model="quantum", size=4)

    cases = [
        {"family": family, "seed": seed}
        for family in ("hamiltonian", "weak-or-slow", "asymmetric")
        for seed in UNSEEN
    ]
    print(
        complete("random", cases, measure).groupby("family")[["gap", "seconds"]].agg(["mean", "max"]).round(5)
    )


class Clock(pl.Callback):
    """Scores the channel on fresh data at growing intervals, with the clock stopped meanwhile."""

    def __init__(self, fresh: qsclearn.Record) -> None:
        self.fresh, self.rows, self.elapsed, self.due = fresh, [], 0.0, 0.0

    def on_train_epoch_start(self, *_: object) -> None:
        self.start = time.process_time()

    def on_train_epoch_end(self, trainer: pl.Trainer, module: qsclearn.ChannelModule) -> None:
        self.elapsed += time.process_time() - self.start
        trainer.should_stop = self.elapsed > BASELINE_SECONDS
        if self.elapsed > self.due or trainer.should_stop:
            self.rows.append({"seconds": self.elapsed, "lower_bound": bound_on(self.fresh, module.channel)})
            self.due = 1.4 * self.elapsed


def bound_on(fresh: qsclearn.Record, channel: Channel) -> float:
    return qsclearn.score(channel, fresh, input_law="uniform").lower_bound.value


def convergence() -> None:
    truth = qsclearn.example("quantum-gilbert-elliott", qubits=2)
    record, fresh = qsclearn.simulate(truth, USES, seed=1), qsclearn.simulate(truth, 500_000, seed=2)

    def ours(starts: int | None) -> Row:
        start = time.process_time()
        result = qsclearn.fit(record, model="quantum", size=4, starts=starts, progress=False)
        return {"seconds": time.process_time() - start, "lower_bound": bound_on(fresh, result.channel)}

    def measure(method: str, kind: str, size: int) -> list[Row]:
        if method == "default":
            ours(1)  # loads the compiled kernels
            return [ours(starts) for starts in (2, 8, 24, None)]
        build = qsclearn.QuantumStateChannel if kind == "quantum" else qsclearn.FiniteStateChannel
        channel, clock = build(2, 2, size, seed=0), Clock(fresh)
        module = qsclearn.ChannelModule(channel, objective="likelihood", optimizer=method)
        with quiet():
            options = {
                "logger": False,
                "enable_checkpointing": False,
                "enable_progress_bar": False,
                "enable_model_summary": False,
            }
            trainer = pl.Trainer(
                accelerator="cpu", max_epochs=-1, limit_val_batches=0, callbacks=[clock], **options
            )
            trainer.fit(module, datamodule=qsclearn.RecordDataModule(record, channel))
        return clock.rows

    cases = [("em", "classical", 4), ("em", "classical", 16), ("projected-gradient", "quantum", 2)]
    cases += [("projected-gradient", "quantum", 4), ("default", "quantum", 4)]
    table = complete(
        "convergence", [dict(zip(("method", "kind", "size"), case, strict=True)) for case in cases], measure
    )
    print(table.groupby(["method", "kind", "size"]).last().round(4))
    paper_plots.convergence(table, bound_on(fresh, truth))


SECTIONS = {section.__name__: section for section in (panels, random, convergence, automatic)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=[*SECTIONS, []], help="default: all")
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
