# A qubit with no memory, whose state |1> decays to |0>. `capacity` chooses the states and the measurement.
example: amplitude-damping
transmission: 0.5
