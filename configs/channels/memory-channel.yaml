# A partial swap of the qubit that is sent with a qubit of memory: 0.96 I + 0.28i SWAP.
# The Kraus operators act on (system kron memory). `capacity` chooses the states and the measurement,
# unless the keys `ensemble` or `povm` fix them.
size: 2
operators:
  - - [0.96+0.28j, 0, 0, 0]
    - [0, 0.96, 0.28j, 0]
    - [0, 0.28j, 0.96, 0]
    - [0, 0, 0, 0.96+0.28j]
