"""A free qubit memory against one with positive partial transposes: `python -m experiments.coherence`."""

import time

import qsclearn
from experiments.tables import Row, complete

USES = 100_000
CHANNELS = {"coherent qubit": "quantum-gilbert-elliott", "two classical states": "gilbert-elliott"}


def measure(memory: str, seed: int) -> Row:
    record = qsclearn.simulate(qsclearn.example(CHANNELS[memory]), USES, seed=seed)
    free = qsclearn.fit(record, model="quantum", size=2, progress=False)
    start = time.perf_counter()
    prepared = qsclearn.fit(record, size=2, subject_to="ppt", progress=False)
    seconds = time.perf_counter() - start
    gain = qsclearn.score(free.channel, record, baseline=prepared.channel).lower_bound_gain
    return {
        "free": free.lower_bound.value,
        "ppt": prepared.lower_bound.value,
        "gain": gain.value,
        "gain_stderr": gain.stderr,
        "ppt_seconds": round(seconds, 1),
    }


if __name__ == "__main__":
    cases = [{"memory": memory, "seed": seed} for memory in CHANNELS for seed in range(2)]
    print(complete("coherence", cases, measure).to_string())
