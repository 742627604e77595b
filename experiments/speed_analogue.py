"""The trellis and the readout beside hmmlearn and dynamax with Gaussian outputs."""

import math
from collections.abc import Iterable, Iterator

import qsclearn
from experiments.speed_cases import USES, Row, beside_peers, module_step
from experiments.speed_links import as_columns, behind, link, output_law_step, readout

# Floating-point operations, counted in the kernels: for each branch and each of its dimensions, and for each
# outcome's density. An exponential or a logarithm takes about 30.
_BRANCH, _DIMENSION, _DENSITY = 90, 14, 150

# The kind of model, its outputs and its D.
TRELLISES = ("trellis", "pam2", 32), ("trellis", "pam2", 64), ("trellis", "pam4", 64)
READOUTS = ("readout", 2, 4), ("readout", 2, 16), ("readout", 16, 16)


def analogue(cases: Iterable[tuple] = (*TRELLISES, *READOUTS)) -> Iterator[Row]:
    """Our gradient in all of a module's parameters, beside the peers' forward-backward pass alone."""
    from experiments.speed_peers import dynamax_gaussian_step, hmmlearn_gaussian_step

    for kind, outputs, size in cases:
        channel, hmm = link(outputs, size) if kind == "trellis" else readout(size, outputs)
        record = qsclearn.simulate(channel, USES, seed=0)
        samples = as_columns(record.y)
        if kind == "trellis":
            ours = {"module": output_law_step(channel, record)}
            operations = size * channel.inputs * (_BRANCH + _DIMENSION * samples.shape[1])
        else:
            quantum = behind(qsclearn.QuantumStateChannel(1, outputs, math.isqrt(size), seed=0))
            ours = {"module": module_step(channel, record), "quantum module": module_step(quantum, record)}
            operations = outputs * (6 * size**2 + _DENSITY)
        peers = hmmlearn_gaussian_step(hmm, samples), dynamax_gaussian_step(hmm, samples)
        row = beside_peers(ours, *peers, output_law_step(channel, record)())
        yield {
            "model": kind,
            "outputs": outputs.upper() if kind == "trellis" else f"{outputs} blobs",
            "D": size,
            "peers' states": len(hmm.start),
            "quantum module, ms": math.nan,
            **row,
            "GFLOP/s": 1e-6 * USES * operations / row["module, ms"],
        }
