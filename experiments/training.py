"""Time a two-qubit fit beside another version: `python -m experiments.training COMMIT`.

Each fit runs in a new process, and the versions take turns. Importing torch and Lightning is left out, and
importing cvxpy is not.
"""

import argparse
import json

from experiments.tables import Row, complete
from experiments.versions import versions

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
    with versions(commit) as python:

        def measure(seed: int, version: str) -> Row:
            return json.loads(python(version, "-c", FIT, str(seed)))

        cases = [{"seed": seed, "version": version} for seed in range(4) for version in (commit, "this")]
        print(complete("training", cases, measure).groupby("version").mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the version to compare with")
    main(parser.parse_args().commit)
