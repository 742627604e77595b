# One qubit of memory. The paper does not print its Hamiltonian: the default is a fit to its rate curves,
# and very likely the same channel up to a change of basis.
example: quantum-gilbert-elliott
qubits: 1
p_good: 0.05
p_bad: 0.95
alpha: 1.0
