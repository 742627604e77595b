# The paper's quantum Gilbert-Elliott channel before the states and the measurement are chosen: an error flips
# the qubit. The default Hamiltonian is a fit to the paper's rate curves.
example: physical-gilbert-elliott
qubits: 1
