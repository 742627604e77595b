"""Gate strings: fits beside pyGSTi's, and how often a leak or a misfit is reported.

    python -m experiments.gates peer PYTHON GST_FILE     # PYTHON is an interpreter that has pyGSTi
    python -m experiments.gates leaks

Run it with OMP_NUM_THREADS=1. Times are CPU seconds from the file to the model, without imports and once
compiled.
"""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import qsclearn
from experiments import gate_sets
from experiments.tables import Row, complete
from qsclearn.gates.circuits import Circuits
from qsclearn.gates.likelihood import Matrices, Prediction
from qsclearn.gates.reading import read_circuits
from qsclearn.rates.deviance import deviances

LONGEST, SHOTS = 8192, 100
LEAST = 1e-4  # of a chance, for both: pyGSTi's may be negative
RECORDS = {"measured": 5, "qubit": 2, "leak": 2}  # with their seeds
DEVICES = [("leak", 1e-4, 5), ("qubit", 0.0, 20), ("leak", 2e-5, 5), ("coherent", 0.02, 3)]


def simulated(folder: Path, kind: str, strength: float, seed: int) -> Path:
    rng = np.random.default_rng([seed, 100])
    return gate_sets.write(
        folder / "all.txt", gate_sets.device(kind, rng, strength=strength), LONGEST, SHOTS, rng
    )


def written(path: Path, circuits: Circuits) -> Path:
    lines = [
        f"{circuits.strings[row]} {a:g} {b:g}"
        for row, (a, b) in zip(circuits.rows, circuits.counts, strict=True)
    ]
    path.write_text("\n".join(["## Columns = 0 count, 1 count", *lines, ""]))
    return path


def chances(channel: qsclearn.QuantumStateChannel, circuits: Circuits) -> np.ndarray:
    tensor, start, trace = (part.detach().numpy() for part in channel.transfer())
    return Prediction(Matrices(tensor[:-1, -1], start, trace @ tensor[-1, :-1]), circuits).probabilities


def beside_peer(python: str, measured: str, folder: Path, record: str, seed: int) -> Row:
    """Both fit the same 80% of the circuits, and are scored on the rest."""
    circuits = read_circuits(measured if record == "measured" else simulated(folder, record, 1e-4, seed))
    if circuits.outcomes[0] == "plus":  # that is outcome 1
        circuits.counts[:] = circuits.counts[:, ::-1].copy()
    is_held = np.random.default_rng(seed).random(len(circuits)) < 0.2
    held = circuits[is_held]
    files = written(folder / "training.txt", circuits[~is_held]), written(folder / "held.txt", held)

    def deviance(predicted: np.ndarray) -> float:
        return deviances(held.counts, np.clip(predicted, LEAST, 1 - LEAST)).mean()

    row: Row = {"circuits": len(circuits)}
    for name, size in ("qubit", 2), ("auto", "auto"):
        begin = time.process_time()
        result = qsclearn.fit(files[0], size=size, seed=seed, progress=False)
        row[f"{name}_seconds"] = time.process_time() - begin
        row[f"{name}_deviance"] = deviance(chances(result.channel, held))
    command = [python, Path(__file__).with_name("gates_peer.py"), *files]
    peer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    return row | {
        "size": result.size,
        "peer_seconds": peer["seconds"],
        "peer_deviance": deviance(peer["chances"]),
    }


def verdict(folder: Path, kind: str, strength: float, seed: int) -> Row:
    path, begin = simulated(folder, kind, strength, seed), time.process_time()
    result = qsclearn.fit(path, seed=seed, progress=False)
    row = {"size": result.size, "seconds": time.process_time() - begin, "sigmas": result.judged.sigmas}
    return row | {"misfit": result.judged.is_misfit}


def main(part: str, *arguments: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        qsclearn.fit(simulated(folder, "qubit", 0, 0), progress=False)  # so that all is loaded and compiled
        if part == "peer":
            cases = [
                {"record": record, "seed": seed} for record in RECORDS for seed in range(RECORDS[record])
            ]
            complete("gates_peer", cases, partial(beside_peer, *arguments, folder))
        else:
            cases = [
                {"kind": kind, "strength": strength, "seed": seed}
                for kind, strength, seeds in DEVICES
                for seed in range(seeds)
            ]
            complete("gates_leaks", cases, partial(verdict, folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
