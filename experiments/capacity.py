"""`capacity` with its default settings, against known values: `python -m experiments.capacity`."""

import time
from typing import Any

import numpy as np
from scipy.stats import unitary_group

import qsclearn
from experiments.tables import IMAGES, Row, complete
from qsclearn import MemoryChannel, example
from qsclearn.report.capacity import write_picture

LOOP_USES = 100_000
from_law = qsclearn.FiniteStateChannel.from_law
TWO_STATES = np.array([[1, 0], [0.5, 0.75**0.5]])
TRINE = np.array([[np.cos(angle), np.sin(angle)] for angle in 2 * np.pi * np.arange(3) / 3])
CLASSICAL: dict[str, tuple[Any, dict[str, Any]]] = {
    "trapdoor": (example("trapdoor"), {}),
    "Ising": (example("ising"), {}),
    "dicode erasure": (example("dicode-erasure"), {}),
    "BSC(0.05), no 11": (example("binary-symmetric", p=0.05), {"forbid": "11"}),
    "BEC(0.5), no 11": (from_law([[0.5, 0, 0.5], [0, 0.5, 0.5]]), {"forbid": "11"}),
    "noiseless, no 11": (example("binary-symmetric", p=0), {"forbid": "11"}),
    "Z(0.5)": (from_law([[1, 0], [0.5, 0.5]]), {}),
    "dicode, 0 dB, order 1": (example("dicode", snr_db=0), {"order": 1}),
    "dicode, 0 dB": (example("dicode", snr_db=0), {}),
}
QUANTUM: dict[str, tuple[Any, dict[str, Any]]] = {
    "amplitude damping": (example("amplitude-damping"), {}),
    "two states": (MemoryChannel(np.eye(2), 1, ensemble=TWO_STATES), {}),
    "uniform trine": (MemoryChannel(np.eye(2), 1, ensemble=TRINE), {"input_law": "uniform"}),
    "Gilbert-Elliott, one qubit": (example("physical-gilbert-elliott"), {}),
    "Gilbert-Elliott, two qubits": (example("physical-gilbert-elliott", qubits=2), {}),
    "correlated Pauli": (example("correlated-pauli"), {}),
}


def in_other_bases(channel: MemoryChannel, seed: int) -> MemoryChannel:
    before, after = unitary_group.rvs(2, size=2, random_state=seed)
    memory = np.eye(channel.size)
    operators = np.kron(after, memory) @ channel.operators @ np.kron(before.conj().T, memory)
    ensemble = None if channel.ensemble is None else before @ channel.ensemble @ before.conj().T
    return MemoryChannel(operators, channel.size, ensemble=ensemble)


def figures(channel: Any, **options: Any) -> tuple[Any, Row]:
    start = time.process_time()
    best = qsclearn.capacity(channel, progress=False, **options)
    return best, {
        "rate": best.rate.value,
        "stderr": best.rate.stderr,
        "upper": best.upper_bound,
        "window": len(best.windows),
        "uniform": best.uniform_rate.value,
        "order": best.order,
        "chosen_block": best.block,
        "cpu_seconds": round(time.process_time() - start, 1),
    }


def measure(channel: str, basis: int, block: int) -> Row:
    """`basis` seeds the starts and, unless it is 0, a random change of basis at the input and the output."""
    subject, options = (CLASSICAL | QUANTUM)[channel]
    best, row = figures(
        in_other_bases(subject, basis) if basis else subject, block=block, seed=basis, **options
    )
    if (channel, basis, block) == ("Ising", 0, 1):
        write_picture(best, IMAGES / "capacity.png")
    return row


def loop(seed: int) -> Row:
    """Fit, optimise, send and fit again, on an Ising channel that is seen only through its records."""
    truth = example("ising")
    first = qsclearn.fit(qsclearn.simulate(truth, LOOP_USES, seed=seed), progress=False)
    best, row = figures(first)
    record = qsclearn.simulate(truth, LOOP_USES, input_law=best.channel.source, seed=seed + 100)
    start = time.process_time()
    known = {"model": first.model, "size": first.size, "delay": first.delay}
    second = qsclearn.fit(record, input_law=best.channel.source, progress=False, **known)
    return {
        "first": first.lower_bound.value,
        "first_stderr": first.lower_bound.stderr,
        "predicted": row["rate"],
        "order": best.order,
        "second": second.lower_bound.value,
        "second_stderr": second.lower_bound.stderr,
        "second_fit_cpu_seconds": round(time.process_time() - start, 1),
    }


if __name__ == "__main__":
    cases = [{"channel": name, "basis": 0, "block": 1} for name in CLASSICAL]
    cases += [{"channel": name, "basis": basis, "block": 1} for name in QUANTUM for basis in (0, 1)]
    cases += [{"channel": name, "basis": 1, "block": 2} for name in QUANTUM]
    print(complete("capacity", cases, measure).to_string())
    print(complete("capacity_loop", [{"seed": seed} for seed in range(2)], loop).to_string())
