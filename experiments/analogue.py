"""Readouts, GMI and the interval, on simulations: `python -m experiments.analogue [SECTION ...]`.

The section "peer" needs OptiCommPy, from the benchmark extra.
"""

import time

import numpy as np

import qsclearn
from experiments.tables import Row, run_sections

USES, TEST = 100_000, 20_000
COVERAGE_USES, COVERAGE_SEEDS = 5000, 200
REFERENCES = {"dicode": (1, -1), "epr4": (1, 1, -1, -1), "ch6": (0.19, 0.35, 0.46, 0.5, 0.46, 0.35, 0.19)}


def readout(qubits: int, alpha: float, noise: float, given: bool) -> Row:
    """The exact rate is the true channel's, on the same test part."""
    truth = qsclearn.example(
        "qubit-iq-readout", qubits=qubits, alpha=alpha, noise=noise, points=[1 + 2j, 2.2 + 0.4j]
    )
    record, start = qsclearn.simulate(truth, USES, seed=qubits), time.perf_counter()
    result = qsclearn.fit(
        record, progress=False, **({"model": "quantum", "size": truth.size} if given else {})
    )
    seconds = time.perf_counter() - start
    test = qsclearn.Record(record.x[-TEST:], record.y[-TEST:])
    exact, bound = (
        qsclearn.score(truth, test, input_law="uniform").lower_bound.value,
        result.lower_bound.value,
    )
    fitted = {"model": result.model, "size": result.size, "seconds": round(seconds, 1)}
    return {"exact": exact, "bound": bound, "gap": exact - bound} | fitted


def peer(snr_db: int) -> Row:
    """Memoryless 16-QAM: a fit's bound and GMI beside OptiCommPy's, given the true noise, on one test part.

    Its monteCarloMI and monteCarloGMI first scale y to unit power, noise included, which lowers them.
    """
    from optic.comm import metrics, modulation

    truth = qsclearn.example("gaussian-interference", taps=[1], constellation="qam16", snr_db=snr_db)
    record = qsclearn.simulate(truth, USES, seed=snr_db)
    result, (x, y) = qsclearn.fit(record, progress=False), (np.array(a[-TEST:]) for a in (record.x, record.y))
    points, uniform, variance = modulation.grayMapping(16, "qam"), np.full(16, 1 / 16), 10 ** (-snr_db / 10)
    bits = modulation.demodulateGray(points, 16, "qam").reshape(16, 4)
    llrs = metrics.calcLLR(y, variance, points / np.sqrt(10), bits, uniform)
    signs = 1 - 2.0 * modulation.demodulateGray(x * np.sqrt(10), 16, "qam")
    return {
        "bound": result.lower_bound.value,
        "peer_mi": float(metrics.calcMI(y, x, variance, points / np.sqrt(10), uniform)),
        "peer_scaled_mi": float(metrics.monteCarloMI(y.copy(), x.copy(), 16, "qam")[0]),
        "gmi": result.gmi.value,
        "peer_gmi": 4 - 4 * float(np.logaddexp(0, -signs * llrs).mean() / np.log(2)),
        "peer_scaled_gmi": float(metrics.monteCarloGMI(y.copy(), x.copy(), 16, "qam")[0][0]),
    }


def rates(channel: str, snr_db: int) -> Row:
    truth = qsclearn.example("gaussian-interference", taps=REFERENCES[channel], snr_db=snr_db)
    found = qsclearn.rate(truth).rate
    return {"rate": found.value, "stderr": found.stderr}


def coverage(channel: str) -> Row:
    """How often the 95% interval of a short record lies wholly above, or below, the true rate."""
    if channel == "dicode":
        truth, settings = qsclearn.example("dicode", snr_db=3), {}
    else:
        truth, settings = qsclearn.example(channel, alpha=0.4), {"model": "quantum", "size": 2, "starts": 2}
    rate, ends = qsclearn.rate(truth, length=8_000_000).rate.value, []
    for seed in range(COVERAGE_SEEDS):
        record = qsclearn.simulate(truth, COVERAGE_USES, seed=seed)
        ends.append(qsclearn.fit(record, progress=False, **settings).lower_bound.interval())
    low, high = np.array(ends).T
    return {"rate": rate, "above": float((low > rate).mean()), "below": float((high < rate).mean())}


def _cases(keys: str, *rows: tuple[object, ...]) -> list[Row]:
    return [dict(zip(keys.split(), row, strict=True)) for row in rows]


SECTIONS = {
    "readout": (
        readout,
        _cases(
            "qubits alpha noise given",
            *((qubits, alpha, noise, True) for qubits in (1, 2) for alpha, noise in ((1.0, 0.5), (0.4, 0.9))),
            (1, 0.4, 0.9, False),
        ),
    ),
    "peer": (peer, _cases("snr_db", (5,), (10,), (15,))),
    "rates": (rates, _cases("channel snr_db", *((name, snr) for name in REFERENCES for snr in (0, 5, 10)))),
    "coverage": (coverage, _cases("channel", ("dicode",), ("qubit-iq-readout",))),
}

if __name__ == "__main__":
    run_sections("analogue", SECTIONS, __doc__)
