"""Fit the public measured records: `python -m experiments.measured FOLDER`. It resumes if stopped.

Each fit is the `qsclearn fit` command, timed whole, by its processor time on one thread.
Run folders and reports go to experiments/scratch.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from hmmlearn.hmm import CategoricalHMM

import qsclearn
from experiments.own_models import ParityReadout
from experiments.tables import Row, complete
from qsclearn.records.quantising import choose_coding
from qsclearn.records.splitting import Parts, Split, seed_for

SCRATCH = Path(__file__).parent / "scratch"
CASES = [
    ("optical-link/capture0.csv", "none"),
    ("optical-link/capture1.csv", "none"),
    ("optical-raw/sent.csv optical-raw/chan1-2.bin", "--dtype int8 --sync"),
    ("qutrit-readout/record.npz", "none"),
    ("radio-16qam/record.npz", "none"),
    ("optical-link/capture0.csv", "--model quantum --size 2 --levels 8 --delay 1"),
    ("spin-readout/run19071.mat", "none"),
    ("two-time-qubit/counts.csv", "none"),
    ("radio-loss/packets.csv", "none"),
]
CASES += [
    (record, f"{flags} --scoring rolling".removeprefix("none "))
    for record, flags in (*CASES[:5], *CASES[7:])
    if "capture1" not in record
]
KEYS = ["model", "size", "delay", "lower_bound", "lower_bound_stderr", "memoryless_bound"]
KEYS += ["linear_equaliser_bound", "symbol_error_rate", "gmi"]
KEYS += ["log_likelihood", "memoryless_log_likelihood", "least_states"]
MISFIT_KEYS = ["matters", "bits", "deviance", "expected_deviance"]


def parts_of(path: Path) -> Parts:
    """The parts that a fit with no flags uses."""
    record = qsclearn.read_record(path)
    split = Split(record, (0.1, 0.2), seed_for(record, 0))
    return split.parts(choose_coding(record, split)[0].encode(record))


def hmmlearn_best(parts: Parts) -> float:
    """The best test figure of any of hmmlearn's fits, which flatters it: the test part picks the winner."""
    train, test = ((part.y.astype(int)[:, None], part.lengths) for part in (parts.train, parts.test))
    models = [
        CategoricalHMM(states, n_iter=300, tol=0.01, random_state=seed, implementation="scaling").fit(*train)
        for states in (2, 3, 4)
        for seed in range(2)
    ]
    return max(model.score(*test) for model in models) / np.log(2) / parts.test.uses


def ceiling(parts: Parts) -> float:
    """One free distribution of the two outcomes for each pair of settings, learned on the training part."""
    train, test = (np.zeros((parts.train.inputs,) * 2 + (parts.train.outputs,) * 2) for _ in range(2))
    for counts, part in ((train, parts.train), (test, parts.test)):
        np.add.at(counts, (part.x[::2], part.x[1::2], part.y[::2], part.y[1::2]), part.weights)
    return float((test * np.log2(train / train.sum((2, 3), keepdims=True))).sum() / parts.test.uses)


def print_devices(folder: Path) -> None:
    """The fits whose result is a model, and no bound."""
    for name in "ion-gst/gst.txt", "ion-rb/rb.txt":
        print(name, qsclearn.fit(folder / name, progress=False), sep="\n")
    readouts = qsclearn.read_record(folder / "spin-readout/run19071.mat")
    print(qsclearn.fit(readouts, model=ParityReadout(), progress=False))


def main(folder: Path) -> None:
    def measure(record: str, flags: str) -> Row:
        words = [] if flags == "none" else flags.split()
        paths = [folder / name for name in record.split()]
        out = SCRATCH / "-".join([paths[0].parent.name, paths[0].stem, *words[1::2]])
        command = [
            sys.executable,
            "-m",
            "qsclearn",
            "fit",
            *paths,
            *words,
            "--out",
            out,
            "--overwrite",
            "--json",
        ]
        start, environment = sum(os.times()[2:4]), os.environ | {"OMP_NUM_THREADS": "1"}
        result = json.loads(
            subprocess.run(command, check=True, env=environment, stdout=subprocess.PIPE).stdout
        )
        row = {key: result[key] for key in KEYS} | {"seconds": round(sum(os.times()[2:4]) - start)}
        row |= {f"misfit_{key}": result["misfit"][key] for key in MISFIT_KEYS}
        row["lower_end"] = (result["lower_bound_interval"] or [None])[0]
        reference = {"spin-readout": hmmlearn_best, "two-time-qubit": ceiling}.get(paths[0].parent.name)
        return row | {"reference": None if words else reference and reference(parts_of(paths[0]))}

    print(
        complete(
            "measured", [{"record": record, "flags": flags} for record, flags in CASES], measure
        ).to_string()
    )
    print_devices(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each record")
    main(parser.parse_args().folder)
