"""pyGSTi's fit, in an environment of its own: `python gates_peer.py TRAINING HELD_OUT`.

The model is trace-preserving and starts from the target gates. The strings double in length, with chi-square
fits and a last one by likelihood, as in pyGSTi's own protocol. No gauge is optimised.
"""

import json
import sys
import time

import pygsti
from pygsti.objectivefns import ObjectiveFunctionBuilder

TARGETS = {"Gi": "I(Q0)", "Gx": "X(pi/2,Q0)", "Gy": "Y(pi/2,Q0)"}


def main(training: str, held_out: str) -> None:
    begin = time.process_time()
    data = pygsti.io.read_dataset(training, verbosity=0)
    names = sorted(data.gate_labels())
    model = pygsti.models.modelconstruction.create_explicit_model_from_expressions(
        [("Q0",)], names, [TARGETS[name] for name in names]
    )
    model.set_all_parameterizations("full TP")
    model.sim = "map"  # a little quicker than "matrix" on these files
    longest = max(map(len, data))
    limits = [2**power + 6 for power in range(longest.bit_length())]  # with two fiducials
    lists = [[circuit for circuit in data if len(circuit) <= limit] for limit in limits]
    chi_square, likelihood = (ObjectiveFunctionBuilder.create_from(name) for name in ("chi2", "logl"))
    found = pygsti.algorithms.run_iterative_gst(data, model, lists, None, [chi_square], [likelihood], None)
    seconds = time.process_time() - begin
    with open(held_out) as stream:
        circuits = [pygsti.circuits.Circuit(line.split()[0]) for line in stream if line[0] != "#"]
    chances = found[0][-1].sim.bulk_probs(circuits)
    print(json.dumps({"seconds": seconds, "chances": [[chances[c][y] for y in "01"] for c in circuits]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
