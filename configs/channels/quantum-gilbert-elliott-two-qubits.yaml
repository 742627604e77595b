# Two qubits of memory. The default Hamiltonian is fitted to the paper's rate curves, and is only a close
# stand-in for the paper's own. Give `hamiltonian`, or a `seed` for a random one, to replace it.
example: quantum-gilbert-elliott
qubits: 2
p_good: 0.05
p_bad: 0.95
alpha: 1.0
