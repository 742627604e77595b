# Each qubit meets a Pauli operator: the last one with probability `memory`, else a random one of the four.
# Entangled pairs do better than single qubits: try `capacity --block 2`.
example: correlated-pauli
memory: 0.8
