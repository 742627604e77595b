"""Time a two-qubit fit beside another version: `python -m experiments.training COMMIT`.

Each fit runs in a new process, and the versions take turns. Importing torch and Lightning is left out, and
importing cvxpy is not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.tables import Row, complete

ROOT = Path(__file__).parents[1]
FIT = """
import json, sys, time
import lightning.pytorch as pl
import qsclearn

truth = qsclearn.example("quantum-gilbert-elliott", qubits=2)
record = qsclearn.simulate(truth, 60_000, seed=int(sys.argv[1]))
settings = {"model": "quantum", "size": 4, "progress": False}
qsclearn.fit(record, starts=1, max_steps=1, constraint="normalize", **settings)  # loads the kernels
inside, original = [], pl.Trainer.fit


def timed(*arguments, **options):
    start = time.perf_counter()
    original(*arguments, **options)
    inside.append(time.perf_counter() - start)


pl.Trainer.fit = timed
start = time.perf_counter()
result = qsclearn.fit(record, **settings)
seconds = time.perf_counter() - start
rates = qsclearn.rate(truth, auxiliary=result.channel)
gap = rates.rate.value - rates.lower_bound.value
print(json.dumps({"seconds": seconds, "inside_trainer": sum(inside) / seconds, "gap": gap}))
"""


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)

        def measure(seed: int, version: str) -> Row:
            folder = other if version == commit else str(ROOT)
            command, environment = (
                [sys.executable, "-c", FIT, str(seed)],
                {**os.environ, "PYTHONPATH": folder},
            )
            return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

        cases = [{"seed": seed, "version": version} for seed in range(4) for version in (commit, "this")]
        print(complete("training", cases, measure).groupby("version").mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the version to compare with")
    main(parser.parse_args().commit)
