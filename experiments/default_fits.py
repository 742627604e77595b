"""Fits with no flags beside another version's: `python -m experiments.default_fits COMMIT [SECTION ...]`.

Each fit runs in a new process, and the versions take turns. It resumes if stopped.
"""

import argparse
import json
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

import qsclearn
from experiments.channels import FAMILIES
from experiments.tables import Row, complete
from experiments.versions import versions

Python = Callable[..., str]

UNSEEN = 9000  # the first seed of channels that played no part in developing the search
USES, FRESH = (20_000, 100_000), 2_000_000
FIT = """
import json, sys, time
import numpy as np
import qsclearn

record = qsclearn.Record(**np.load(sys.argv[1]))
small = qsclearn.simulate(qsclearn.example("quantum-gilbert-elliott"), 5000, seed=0)
qsclearn.fit(small, size=2, max_steps=10, progress=False)  # imports the libraries, and loads the kernels
start = time.perf_counter()
result = qsclearn.fit(record, progress=False)
print(json.dumps({"seconds": time.perf_counter() - start, "model": f"{result.model}-{result.size}"}))
result.channel.save(sys.argv[2])
"""


def fits(python: Python, commit: str, folder: Path, seeds: int) -> None:
    """`qsclearn.fit` on a channel of each family, and each model's bound on the same fresh data."""

    def measure(seed: int, uses: int, family: str) -> Row:
        truth = FAMILIES[family](np.random.default_rng([seed, uses, zlib.crc32(family.encode())]))
        record, fresh = qsclearn.simulate(truth, uses, seed=seed), qsclearn.simulate(truth, FRESH, seed=1)
        np.savez(folder / "record.npz", x=record.x, y=record.y)
        row = {"rate": qsclearn.score(truth, fresh, input_law="uniform").lower_bound.value}
        for version, suffix in (commit, "_before"), ("this", ""):
            found = json.loads(python(version, "-c", FIT, folder / "record.npz", folder / "model.npz"))
            bound = qsclearn.score(
                qsclearn.load(folder / "model.npz"), fresh, input_law="uniform"
            ).lower_bound
            row |= {key + suffix: value for key, value in (found | {"bound": bound.value}).items()}
        return row

    cases = [
        {"seed": seed, "uses": uses, "family": family}
        for seed in range(UNSEEN, UNSEEN + seeds)
        for uses in USES
        for family in FAMILIES
    ]
    table = complete("default_fits", cases, measure)
    table["times"], table["gain"] = table.seconds_before / table.seconds, table.bound - table.bound_before
    figures = table.groupby("uses")[["seconds_before", "seconds", "times", "gain"]]
    print(figures.agg(["mean", "median", "min", "max"]).T.round(5))


def commands(python: Python, commit: str, folder: Path, seeds: int) -> None:
    """Whole commands, with their imports and the report. The first of the runs fills the caches."""
    for name, uses, truth in (
        ("readme", 20_000, qsclearn.example("gilbert-elliott")),
        ("two-qubits", 100_000, qsclearn.example("quantum-gilbert-elliott", qubits=2)),
    ):
        truth.save(model := folder / f"{name}.npz")
        options = "--length", uses, "--seed", 1, "--out", folder / f"{name}.csv"
        python("this", "-m", "qsclearn", "simulate", model, *options)
    listed = {
        "fit readme": (4, "fit", folder / "readme.csv", "--quiet", "--out", folder / "run", "--overwrite"),
        "fit two-qubits": (
            1,
            "fit",
            folder / "two-qubits.csv",
            "--quiet",
            "--out",
            folder / "run",
            "--overwrite",
        ),
        "score readme": (4, "score", folder / "readme.npz", folder / "readme.csv"),
    }

    def measure(command: str) -> Row:
        (runs, *arguments), times = listed[command], {commit: [], "this": []}
        for version in [*times] * runs:
            start = time.perf_counter()
            python(version, "-m", "qsclearn", *arguments)
            times[version].append(time.perf_counter() - start)
        return {"seconds_before": min(times[commit]), "seconds": min(times["this"])}

    print(complete("commands", [{"command": command} for command in listed], measure))


SECTIONS = {section.__name__: section for section in (commands, fits)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the version to compare with")
    parser.add_argument("sections", nargs="*", choices=[*SECTIONS, []], help="default: all")
    parser.add_argument("--seeds", type=int, default=1, help="channels of each family, for each length")
    options = parser.parse_args()
    with versions(options.commit) as python, tempfile.TemporaryDirectory() as folder:
        for name in options.sections or SECTIONS:
            SECTIONS[name](python, options.commit, Path(folder), options.seeds)
