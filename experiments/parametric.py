"""How often the 95% intervals of a user's own parameters hold the truth, and how long such a fit takes.

Usage: python -m experiments.parametric
"""

import time

import numpy as np

import qsclearn
from experiments.own_models import Bursts, DrivenQubit, PreparedQubit, values_of
from experiments.tables import Row, complete

USES = 40_000
MODELS = {"qubit": DrivenQubit, "bursts": Bursts, "shots": PreparedQubit, "readout": DrivenQubit}
SEEDS = {"qubit": 300, "bursts": 300, "shots": 300, "readout": 100}
SHOT = 8  # uses
CLOUDS, NOISE = np.array([1 + 0.5j, -1]), 0.5


def record_of(case: str, seed: int, rng: np.random.Generator) -> qsclearn.Record:
    truth = MODELS[case]()
    if case == "shots":
        return qsclearn.simulate(truth, SHOT, shots=USES // SHOT, seed=seed)
    record = qsclearn.simulate(truth, USES, seed=seed)
    if case == "readout":
        noise = rng.normal(size=USES) + 1j * rng.normal(size=USES)
        return qsclearn.Record(record.x, CLOUDS[record.y] + NOISE * noise)
    return record


def measure(case: str, seed: int) -> list[Row]:
    """The fit starts from values that are off by up to a factor of 2."""
    rng, truths = np.random.default_rng([seed, 1]), values_of(MODELS[case]())
    start = MODELS[case](*(float(truth * 2 ** rng.uniform(-1, 1)) for truth in truths))
    result = qsclearn.fit(record_of(case, seed, rng), model=start, progress=False)
    shared = {"is_enough": result.parametric.is_enough}
    return [
        {"name": name, "errors_off": (figure.value - truth) / figure.stderr, "is_rough": figure.is_rough}
        | shared
        for (name, figure), truth in zip(result.parameters.items(), truths, strict=True)
    ]


def seconds(seed: int) -> float:
    """The processor time of a whole fit of three parameters."""
    record, began = qsclearn.simulate(DrivenQubit(), USES, seed=seed), time.process_time()
    qsclearn.fit(record, model=DrivenQubit(0.5, 0.2, 0.3), progress=False)
    return time.process_time() - began


def main() -> None:
    cases = [{"case": case, "seed": seed} for case, count in SEEDS.items() for seed in range(count)]
    table = complete("parametric", cases, measure)
    table["held"] = table.errors_off.abs() < 1.96
    figures = {"held": "mean", "errors_off": "std", "is_rough": "mean", "is_enough": "mean"}
    print(table.groupby(["case", "name"], sort=False).agg(figures).round(2))
    print("seconds, after one fit that compiles:", np.round([seconds(seed) for seed in range(6)][1:], 2))


if __name__ == "__main__":
    main()
